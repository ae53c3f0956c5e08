"""Chains with ADCs of different kinds."""

from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from torchbms import _checks
from torchbms._tensors import as_complex, as_real
from torchbms.physics.adc import ADC, OneBitADC
from torchbms.physics.few_bit import FewBitADC, IdealADC
from torchbms.physics.part import is_own
from torchbms.physics.probit import Likelihood

_MOST_OVER_USUAL = 2.0  # the weight of a chain in a white step, over that of the median one


class MixedADC(ADC):
    """One ADC per chain, such as `[IdealADC()] * 2 + [OneBitADC()] * 38`.

    Args:
        adcs: One for each of the R chains. Chains whose ADCs are alike are computed together.
    """

    order: Tensor
    places: Tensor

    def __init__(self, adcs: Sequence[ADC]) -> None:
        super().__init__()
        if not isinstance(adcs, Sequence) or not all(isinstance(adc, ADC) for adc in adcs):
            raise TypeError("MixedADC takes a list of ADCs, one per chain")
        self.num_chains = _checks.count("the number of ADCs", len(adcs), _checks.MAX_ANTENNAS)
        first: dict[object, ADC] = {}
        alike = [first.setdefault(_kind(adc), adc) for adc in adcs]
        self.kinds = nn.ModuleList(first.values())
        #: The index of each chain's ADC in `kinds`.
        self.kind_of = tuple(map([*first.values()].index, alike))
        self.counts = [self.kind_of.count(kind) for kind in range(len(first))]
        order = torch.tensor(self.kind_of).argsort(stable=True)
        self.register_buffer("order", order, persistent=False)
        self.register_buffer("places", order.argsort(), persistent=False)

    @property
    def adcs(self) -> list[ADC]:
        """That of each chain."""
        kinds = self._kinds()
        return [kinds[kind] for kind in self.kind_of]

    @property
    def blind_to_power(self) -> bool:
        return all(adc.blind_to_power for adc in self._kinds())

    def check_shape(self, num_chains: int, length: int) -> None:
        if num_chains != self.num_chains:
            raise ValueError(f"the MixedADC has {self.num_chains} ADCs for {num_chains} chains")
        for adc in self._kinds():
            adc.check_shape(1, length)

    def in_windows(self, windows: Tensor) -> ADC:
        kinds = [adc.in_windows(windows) for adc in self._kinds()]
        if all(new is old for new, old in zip(kinds, self.kinds, strict=True)):
            return self
        return MixedADC([kinds[kind] for kind in self.kind_of]).to(windows.device)

    def check(self, samples: Tensor) -> None:
        self.check_shape(*samples.shape[-2:])
        for adc, own in zip(self._kinds(), self._split(as_real(samples)), strict=True):
            adc.check(as_complex(own))

    def quantize(self, parts: Tensor) -> Tensor:
        self.check_shape(*parts.shape[-3:-1])
        return self._each(lambda adc, own: [adc.quantize(own)], parts)[0]

    def log_probability(self, samples: Tensor, mean: Tensor, std: Tensor) -> Tensor:
        return self._each(lambda adc, *own: [adc.log_probability(*own)], samples, mean, std)[0]

    def fisher(self, signal: Tensor) -> Tensor:
        return self._each(lambda adc, own: [adc.fisher(own)], signal)[0]

    def white_weights(self, curvature: Tensor) -> Tensor:
        means = (own.mean((1, 2, 3), keepdim=True) for own in self._split(curvature))
        by_kind = [mean.expand(-1, n, 1, 1) for mean, n in zip(means, self.counts, strict=True)]
        by_chain = self._joined(by_kind)[..., 0] + 1e-30
        usual = by_chain.sort(1).values[:, (self.num_chains - 1) // 2, None]
        return _MOST_OVER_USUAL * usual / by_chain.maximum(_MOST_OVER_USUAL * usual)

    def arrays(self) -> dict[str, Tensor]:
        """Edges and levels per chain, padded with zeros. An unquantised chain has no levels."""
        rows = [_described(adc) for adc in self.adcs]
        arrays = {
            f"chain_{name}": pad_sequence([row[f"adc_{name}"] for row in rows], batch_first=True)
            for name in ("edges", "levels")
        }
        arrays["chain_num_levels"] = torch.tensor(
            [len(r["adc_levels"]) for r in rows], device="cpu"
        )
        if any("thresholds" in row for row in rows):
            each = (row.get("thresholds", torch.zeros(1, 1, device="cpu")).cpu() for row in rows)
            arrays["thresholds"] = torch.cat(torch.broadcast_tensors(*each))
        return arrays

    @staticmethod
    def from_arrays(arrays: Mapping[str, Tensor]) -> "MixedADC":
        """The inverse of `arrays`."""
        adcs, thresholds = list[ADC](), arrays.get("thresholds")
        for chain, count in enumerate(arrays["chain_num_levels"].flatten().long().tolist()):
            edges = arrays["chain_edges"][chain, : max(0, count - 1)].tolist()
            levels = arrays["chain_levels"][chain, :count].tolist()
            if (edges, levels) == ([0], [-1, 1]):
                row = None if thresholds is None else thresholds[chain, None]
                adcs.append(OneBitADC(thresholds=row if row is not None and row.any() else None))
            else:
                adcs.append(FewBitADC(edges, levels=levels) if count else IdealADC())
        return MixedADC(adcs)

    def _likelihood(self, signal: Tensor, readings: Tensor, noise: Tensor | None) -> Likelihood:
        def terms(adc: ADC, signal: Tensor, parts: Tensor, *noise: Tensor) -> Likelihood:
            return adc.likelihood(signal, adc.read(as_complex(parts.contiguous())), *noise)

        if noise is None:
            return Likelihood(*self._each(terms, signal, readings))
        value, score, curvature = self._each(terms, signal, readings, noise)
        return Likelihood(value, score * noise, curvature * noise**2)

    def _moments(self, centre: Tensor, std: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        mean, slope, square = self._each(lambda adc, *own: adc._moments(*own), centre, std)
        return mean, slope, square

    def _kinds(self) -> list[ADC]:
        return [adc for adc in self.kinds if isinstance(adc, ADC)]

    def _each(self, function: Callable[..., Sequence[Tensor]], *inputs: Tensor) -> list[Tensor]:
        """Its results for all chains, from inputs that broadcast against `[..., R, T, 2]`."""
        results = []
        for adc, count, *own in zip(
            self._kinds(), self.counts, *map(self._split, inputs), strict=True
        ):
            shape = torch.broadcast_shapes((count, 1, 1), *(x.shape for x in own))
            found = function(adc, *own)
            results.append([x.expand(torch.broadcast_shapes(shape, x.shape)) for x in found])
        return [self._joined(parts) for parts in zip(*results, strict=True)]

    def _joined(self, parts: Sequence[Tensor]) -> Tensor:
        return torch.cat([*parts], -3).index_select(-3, self.places.to(parts[0].device))

    def _split(self, values: Tensor) -> Sequence[Tensor]:
        if values.ndim < 3 or values.shape[-3] == 1:
            return [values] * len(self.counts)
        return values.index_select(-3, self.order.to(values.device)).split(self.counts, -3)


def _kind(adc: ADC) -> object:
    """The same for two ADCs that do the same."""
    if is_own(adc) or [*adc.parameters()] or any(x.requires_grad for x in adc.buffers()):
        return id(adc)
    if isinstance(adc, FewBitADC):
        return adc.edges, adc.levels
    return id(adc) if adc.tensors() else type(adc)


def _described(adc: ADC) -> dict[str, Tensor]:
    cells = ([0], [-1, 1]) if isinstance(adc, OneBitADC) else ([], [])
    edges, levels = (torch.tensor(x, dtype=torch.float64, device="cpu") for x in cells)
    return {"adc_edges": edges, "adc_levels": levels} | adc.arrays()
