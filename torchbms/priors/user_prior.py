"""Whatever a user hands over as a prior: a `Prior`, a function or a covariance."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from torchbms import _checks
from torchbms.physics.simulation import USUAL_ENERGY
from torchbms.priors.prior import Prior
from torchbms.priors.wiener import Covariance, WienerDenoiser

AnyDenoiser = Callable[..., Tensor | tuple[Tensor, Tensor]] | Covariance


class UserPrior(Prior):
    """For channels of one size, whose |H|² has the mean `energy` if that is stated."""

    def __init__(
        self, prior: AnyDenoiser, shape: tuple[int, int], energy: float | None = None
    ) -> None:
        super().__init__()
        if isinstance(prior, Tensor | Sequence) and not isinstance(prior, str):
            prior = WienerDenoiser(prior)
        if isinstance(prior, type) or not callable(prior):
            raise TypeError(
                "prior must be a denoiser(noisy, noise_power), or a covariance as a torch.Tensor; "
                f"got {prior if isinstance(prior, type) else type(prior).__name__}"
            )
        self.denoiser, self.stated_energy = prior, energy
        if isinstance(prior, Prior):
            prior.check_shape(*shape)
            if energy is not None and prior.sets_amplitude:
                raise ValueError("this prior sets mean_energy itself, as a covariance by its trace")
            energy = prior.mean_energy() if energy is None else energy
        self.energy = USUAL_ENERGY if energy is None else _checks.positive("mean_energy", energy)

    @property
    def sets_amplitude(self) -> bool:  # type: ignore[override]
        return getattr(self.denoiser, "sets_amplitude", False)

    def mean_energy(self) -> float:
        return self.energy

    def forward(
        self, noisy: Tensor, noise_power: Tensor, *side: Any
    ) -> Tensor | tuple[Tensor, Tensor]:
        return self.denoiser(noisy, noise_power, *side)
