"""Sionna's transport-block decoding, with the soft output that a receiver's loop needs."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbms._batching import chunks
from torchbms.receiver.joint.round_schedule import CERTAIN

_STAGE = 5  # iterations of belief propagation between looks at whether it has converged
_CONVERGED_LLR = 5.0
_READ_ITERATIONS = 2  # enough to recover the punctured bits of a codeword
_BYTES_PER_BIT = 128


class TransportBlocks:
    """Decodes the LLRs `[B, U, n]` of what a Sionna `TBEncoder` has made."""

    def __init__(self, encoder: Any, num_iterations: int) -> None:
        from sionna.phy.fec.ldpc import LDPC5GDecoder
        from sionna.phy.fec.scrambling import Descrambler
        from sionna.phy.nr import TBDecoder

        self.encoder, self.num_iterations = encoder, num_iterations
        self.like = torch.empty(0, dtype=encoder.dtype, device=encoder.device)
        same = {"precision": encoder.precision, "device": encoder.device}
        self.descrambler = Descrambler(encoder.scrambler, binary=False, **same)
        self.soft = LDPC5GDecoder(
            encoder.ldpc_encoder, hard_out=False, return_infobits=False, return_state=True, **same
        )
        self.reader = TBDecoder(encoder, num_bp_iter=_READ_ITERATIONS, **same)

    def __call__(self, llrs: Tensor) -> Tensor:
        """The posterior LLRs, which are ±inf in the blocks that pass their CRC."""
        posterior = self._posterior(llrs)
        bits, passed = self._read(posterior)
        sent = (2 * self.encoder(bits) - 1) * torch.inf
        return torch.where(passed[..., None], sent, posterior).to(llrs)

    def bits(self, llrs: Tensor) -> tuple[Tensor, Tensor]:
        """The information bits `[B, U, k]`, and whether each block passes its CRC."""
        bits, passed = self._read(self._posterior(llrs))
        return bits.to(llrs), passed.to(llrs.device)

    def _read(self, posterior: Tensor) -> tuple[Tensor, Tensor]:
        bits, passed = self.reader(posterior)
        # No evidence at all may decode to zeros, which pass any CRC.
        return bits, passed & (posterior.abs().mean(-1) > 1)

    def _posterior(self, llrs: Tensor) -> Tensor:
        encoder, order = self.encoder, self.encoder.output_perm_inv.to(self.like.device).long()
        plain = self.descrambler(llrs.detach().to(self.like)).flatten(0, 1)
        codewords = pad(plain, (0, len(order) - encoder.n))[:, order]
        todo = (plain.abs() < CERTAIN).any(1).nonzero()[:, 0]
        for piece in chunks(len(todo), _BYTES_PER_BIT * encoder.n, plain, tiles=True):
            rows = codewords[todo[piece]].view(-1, encoder.ldpc_encoder.n)
            codewords[todo[piece]] = self._propagated(rows).view(-1, len(order))
        plain = codewords[:, order.argsort()[: encoder.n]]
        return self.descrambler(plain.view(llrs.shape))

    def _propagated(self, llrs: Tensor) -> Tensor:
        """Each codeword keeps the first result in which all its bits are clear."""
        result, messages = llrs, None
        done = torch.zeros_like(llrs[:, :1], dtype=torch.bool)
        for start in range(0, self.num_iterations, _STAGE):
            count = min(_STAGE, self.num_iterations - start)
            posterior, messages = self.soft(llrs, num_iter=count, msg_v2c=messages)
            result = torch.where(done, result, posterior)
            done = (result.abs() > _CONVERGED_LLR).all(1, keepdim=True)
            if done.all():
                break
        return result
