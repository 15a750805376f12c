"""Schmidt values and entropy at a cut between strides, from M = diag(√π) C^(k−1)."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torchcps.kernels.canonical import Canonical
from torchcps.kernels.transfer import act_power, memory_steps, squared_modulus
from torchcps.linalg.buffers import STRIP_ENTRIES
from torchcps.linalg.implicit import first_order_only

FULL_MEMORIES = 64  # up to this D, all Schmidt values are found
FIRST_RANK = 16
DISCARDED_WEIGHT = 1e-13
BLOCK_ENTRIES = 2**25  # the most that a block of vectors may hold


def _in_pieces(function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
    """At a small stride a few vectors are as large as C, so their temporaries are made for a few at a time."""
    count = max(1, STRIP_ENTRIES // rows.shape[1])
    return torch.cat(
        [function(rows[first : first + count]) for first in range(0, len(rows), count)]
    )


def _schmidt_vectors(correlator: Tensor, law: Tensor) -> Tensor:
    """The leading right singular vectors of M as rows, without forming M.

    The squared Schmidt values add up to 1, so the weight that a sketch misses is known exactly.
    """
    size, root = len(law), law.sqrt()
    rank = size if size <= FULL_MEMORIES else FIRST_RANK
    generator = torch.Generator("cpu").manual_seed(0)

    def range_of(sketch: Tensor) -> Tensor:
        return act_power(
            correlator, sketch.to(correlator) * root, memory_steps(correlator), left=True
        ).conj()

    while True:
        sketch = torch.randn(rank, size, generator=generator, dtype=torch.float32, device="cpu")
        space = torch.linalg.qr(_in_pieces(range_of, sketch).T).Q.T
        image = _in_pieces(
            lambda rows: act_power(correlator, rows, memory_steps(correlator)) * root, space
        )
        weights, rotation = torch.linalg.eigh((image @ image.mH).T)
        del image
        missed = 1 - weights.sum().item()
        if rank == size or missed < DISCARDED_WEIGHT:
            break
        if 2 * rank * size > BLOCK_ENTRIES:
            warnings.warn(
                f"The {rank} largest Schmidt values miss a weight of {missed:.1e}.", stacklevel=2
            )
            break
        rank = min(2 * rank, size)
        del space
    return rotation.flip(1).T @ space


def schmidt_weights(form: Canonical) -> Tensor:
    """The squared Schmidt values. With the vectors held fixed, their first derivatives are exact."""
    correlator = form.correlator
    with torch.no_grad():
        real = not correlator.imag.any()
        vectors = _schmidt_vectors(
            correlator.real.contiguous() if real else correlator, form.stationary
        )
    if real and not correlator.requires_grad:
        correlator = correlator.real.contiguous()

    def weigh(rows: Tensor) -> Tensor:
        return (
            squared_modulus(
                act_power(correlator, rows.to(correlator.dtype), memory_steps(correlator))
            )
            @ form.stationary
        )

    return first_order_only(_in_pieces(weigh, vectors), "The entanglement spectrum")


def schmidt_values(form: Canonical) -> Tensor:
    return schmidt_weights(form).clamp_min(1e-300).sqrt().sort(descending=True).values


def entropy(form: Canonical) -> Tensor:
    weights = schmidt_weights(form)
    return (-weights * weights.clamp_min(1e-300).log()).sum().abs()
