"""All that NeuralBMS learns. Only a site's prior depends on the arrays."""

import math
from typing import Any

from torch import Tensor, nn

from torchbms.neural.forecast import Forecast
from torchbms.neural.network import FULL, NUM_LAYERS, PriorNetwork, Size
from torchbms.priors.site import SitePrior

LEAST_ETA = 0.25
_START_KAPPA, _START_ETA = 0.85, 0.35
_LATE_DAMPING = 0.5  # a sample that is still moving by then is swinging to and fro


class Weights(nn.Module):
    """The networks, and κ and η per layer. Later layers repeat the last with a shorter step."""

    #: Until a state is loaded. Untrained layers leave too much of clean samples to judge a fit.
    is_fresh = False

    def __init__(self, site: SitePrior | None, size: Size = FULL) -> None:
        super().__init__()
        self.network, self.site = PriorNetwork(size), site
        self.forecast, self.is_fresh = Forecast(size.num_summary), True
        zeros = self.network.per_layer.new_zeros(NUM_LAYERS)
        share = (_START_ETA - LEAST_ETA) / (1 - LEAST_ETA)
        self.log_kappa = nn.Parameter(zeros + math.log(_START_KAPPA))
        self.logit_eta = nn.Parameter(zeros + math.log(share / (1 - share)))

    def _load_from_state_dict(self, *arguments: Any, **keywords: Any) -> None:
        super()._load_from_state_dict(*arguments, **keywords)
        self.is_fresh = False

    def kappa(self, layer: int) -> Tensor:
        """How far a layer moves the messages towards their new values."""
        kappa = self.log_kappa[min(layer, NUM_LAYERS - 1)].exp()
        return kappa if layer < NUM_LAYERS else kappa * _LATE_DAMPING

    def eta(self, layer: int) -> Tensor:
        """A layer's band threshold."""
        return LEAST_ETA + (1 - LEAST_ETA) * self.logit_eta[min(layer, NUM_LAYERS - 1)].sigmoid()
