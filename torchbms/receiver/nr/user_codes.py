"""The transport blocks of all users of a slot, and how they lie on the layers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbms.receiver.nr.pusch_settings import UserSettings
from torchbms.receiver.nr.reference_signals import data_mask
from torchbms.receiver.nr.transport import TransportBlocks

_MOST_COUNTED = 156  # elements of a resource block that count for the size of a transport block


class Coding(NamedTuple):
    """Of one user, by TS 38.214, 6.1.4; in the order of the arguments of Sionna's `TBEncoder`."""

    block_size: int
    num_coded_bits: int
    rate: float
    bits_per_symbol: int
    num_layers: int

    @staticmethod
    def of(user: UserSettings) -> "Coding":
        """From its MCS and its elements."""
        from sionna.phy.nr.utils import calculate_tb_size, decode_mcs_index

        config, tb = user.config, user.config.tb
        waveform = {"transform_precoding": user.transform_precoding, "pi2bpsk": user.pi2bpsk}
        order, target = decode_mcs_index(tb.mcs_index, tb.mcs_table, device="cpu", **waveform)
        bits, rate, layers = int(order), float(target), config.num_layers
        if rate < 1 / 5 or bits > 8:
            raise ValueError(
                f"MCS {tb.mcs_index} of table {tb.mcs_table} has {bits} bits per symbol at the "
                f"rate {rate:.3f}; code rates under 1/5 and 1024-QAM are not supported"
            )
        per_block = min(_MOST_COUNTED, config.num_res_per_prb - user.x_overhead)
        wanted = int(rate * per_block * config.num_resource_blocks * bits * layers)
        coded = int(data_mask(user).sum()) * bits * layers
        size, *_ = calculate_tb_size(bits, rate, wanted, coded, num_layers=layers, device="cpu")
        return Coding(int(size), coded, rate, bits, layers)

    def base_graph(self) -> str:
        """That of TS 38.212, 6.2.2. Sionna chooses by the size and the rate with the CRC."""
        size, rate = self.block_size, self.rate
        return "bg2" if size <= 292 or (size <= 3824 and rate <= 0.67) or rate <= 0.25 else "bg1"


class _Shared(NamedTuple):
    """Users of one `Coding`, their rows among all layers, and their decoder for each base graph."""

    users: list[int]
    rows: list[int]
    coding: Coding
    decoders: list[TransportBlocks]


class UserCodes:
    """Blocks are `[B, U, k]`, and coded bits or LLRs `[B, layers, n]`, both padded with zeros."""

    def __init__(self, shared: Sequence[_Shared]) -> None:
        self.shared = shared

    @staticmethod
    def of(users: Sequence[UserSettings], num_iterations: int, like: Tensor) -> "UserCodes":
        """With so many iterations of belief propagation at most, in the precision of `like`."""
        codings, shared = [*map(Coding.of, users)], []
        owners = [user for user, coding in enumerate(codings) for _ in range(coding.num_layers)]
        for coding in dict.fromkeys(codings):
            alike = [user for user, own in enumerate(codings) if own == coding]
            rows = [row for row, user in enumerate(owners) if user in alike]
            encoders = _encoders(coding, [users[user].config for user in alike], like)
            decoders = [TransportBlocks(encoder, num_iterations) for encoder in encoders]
            shared.append(_Shared(alike, rows, coding, decoders))
        return UserCodes(shared)

    @staticmethod
    def of_one(decoder: TransportBlocks) -> "UserCodes":
        """For users who all share it."""
        own, count = decoder.encoder, decoder.encoder.num_tx
        coding = Coding(own.k, own.n, own.coderate, own._num_bits_per_symbol, own._num_layers)
        rows = [*range(count * coding.num_layers)]
        return UserCodes([_Shared([*range(count)], rows, coding, [decoder])])

    def encode(self, bits: Tensor) -> Tensor:
        """The bits on the air."""
        parts = []
        for users, rows, coding, decoders in self.shared:
            coded = decoders[0].encoder(bits[:, users, : coding.block_size])
            parts.append((rows, to_layers(coded, coding.num_layers, coding.bits_per_symbol)))
        return _gathered(parts)

    def __call__(self, llrs: Tensor) -> Tensor:
        """The posterior LLRs, which are ±inf in the blocks that pass their CRC."""
        parts = []
        for own in self.shared:
            codewords = _codewords(llrs, own)
            found = own.decoders[0](codewords)
            for decoder in own.decoders[1:]:
                other = decoder(codewords)
                found = torch.where(other.isinf(), other, found)
            layers, bits = own.coding.num_layers, own.coding.bits_per_symbol
            parts.append((own.rows, to_layers(found, layers, bits)))
        return _gathered(parts)

    def bits(self, llrs: Tensor) -> tuple[Tensor, Tensor]:
        """The information bits, and whether each block passes its CRC `[B, U]`."""
        blocks, passes = [], []
        for own in self.shared:
            (bits, passed), *others = (each.bits(_codewords(llrs, own)) for each in own.decoders)
            for other, its in others:
                bits, passed = torch.where(its[..., None], other, bits), passed | its
            blocks.append((own.users, bits))
            passes.append((own.users, passed[..., None]))
        return _gathered(blocks), _gathered(passes)[..., 0]


def to_layers(codewords: Tensor, num_layers: int, bits_per_symbol: int) -> Tensor:
    """`[B, U, n]` to `[B, U layers, n / layers]`: a user's symbols go to its layers in turn."""
    by_symbol = codewords.unflatten(2, (-1, num_layers, bits_per_symbol))
    return by_symbol.transpose(2, 3).flatten(3).flatten(1, 2)


def _codewords(llrs: Tensor, own: _Shared) -> Tensor:
    """The inverse of `to_layers`, for these users."""
    _, total, _, bits, layers = own.coding
    by_layer = llrs[:, own.rows, : total // layers].unflatten(2, (-1, bits))
    return by_layer.unflatten(1, (-1, layers)).transpose(2, 3).flatten(2)


def _gathered(parts: Sequence[tuple[list[int], Tensor]]) -> Tensor:
    """Each part `[B, rows, n]` in its rows."""
    longest, rows = max(part.shape[2] for _, part in parts), dict[int, Tensor]()
    for numbers, part in parts:
        rows |= zip(numbers, pad(part, (0, longest - part.shape[2])).unbind(1), strict=True)
    return torch.stack([rows[number] for number in range(len(rows))], 1)


def _encoders(coding: Coding, configs: Sequence[Any], like: Tensor) -> list[Any]:
    """Sionna's, and where the standard has the other base graph, one with that."""
    from sionna.phy.fec.ldpc import LDPC5GEncoder
    from sionna.phy.nr import TBEncoder

    same = {"precision": "double" if like.dtype == torch.float64 else "single"}
    same["device"] = str(like.device)
    names = {
        "n_rnti": [config.n_rnti for config in configs],
        "n_id": [c.carrier.n_cell_id if c.tb.n_id is None else c.tb.n_id for c in configs],
    }
    try:
        encoders = [TBEncoder(*coding, channel_type="PUSCH", **names, **same)]
        if (code := encoders[0].ldpc_encoder)._bg != (graph := coding.base_graph()):
            encoders.append(TBEncoder(*coding, channel_type="PUSCH", **names, **same))
            encoders[1]._encoder = LDPC5GEncoder(code.k, code.n, 1, bg=graph, **same)
    except ValueError as error:
        raise ValueError(
            f"Sionna's LDPC code does not support {coding.block_size} bits in "
            f"{coding.num_coded_bits}: {error}"
        ) from None
    return encoders
