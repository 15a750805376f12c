"""TDVP on a finite chain by splitting its projector (Haegeman et al., arXiv:1408.5056).

Each centre moves forwards under its effective Hamiltonian, and each bond backwards. These steps
are exponentials, so neither a small Schmidt value nor a strong coupling makes them unstable.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from torchcps.engines.cells import contractions
from torchcps.engines.cells.contractions import mirrored, times_left
from torchcps.engines.cells.finite import edge, environments_beyond, left_form, without_energy
from torchcps.engines.cells.sketch import Sketch
from torchcps.engines.mpo import MPO
from torchcps.linalg.arrays import Array
from torchcps.linalg.lanczos import exponential

SKETCHED_ROWS = 24  # the largest of many sites decides, which errs on the safe side


class Propagated(NamedTuple):
    """Unit isometries. `log_norm` is that of the state, and `products` counts those with H."""

    tensors: list[Array]
    log_norm: float
    products: int


def _half_sweep(
    tensors: Sequence[Array], rights: Sequence[Array], mpo: MPO, exponent: complex, tol: float
) -> tuple[Propagated, list[Array]]:
    """exp(exponent × H), from right isometries to left ones. Also gives their environments."""
    lefts, isometries, centre = [edge(mpo, tensors[0])], [], tensors[0]
    log_norm, products = 0.0, 0
    for site, right in enumerate(rights):
        layer = mpo.matrix(site)
        on_site = exponential(
            partial(contractions.applied, lefts[-1], layer, right), centre, exponent, tol
        )
        log_norm, products = log_norm + on_site.log_norm, products + on_site.products
        if site + 1 == len(tensors):
            isometries.append(on_site.vector)
            break
        isometry, bond = contractions.left_orthonormal(on_site.vector)
        isometries.append(isometry)
        lefts.append(contractions.moved(lefts[-1], layer, isometry))
        if not exponent.real:  # in real time a constant is a phase
            without_energy(lefts[-1], mpo.end)
        on_bond = exponential(
            partial(contractions.applied_to_bond, lefts[-1], right), bond, -exponent, tol
        )
        log_norm, products = log_norm + on_bond.log_norm, products + on_bond.products
        centre = times_left(on_bond.vector, tensors[site + 1])
    return Propagated(isometries, log_norm, products), lefts


def propagated(
    tensors: Sequence[Array], first: MPO, second: MPO, exponent: complex, tol: float
) -> Propagated:
    """exp(exponent × second / 2) exp(exponent × first / 2), by a sweep there and back."""
    is_shifted = not exponent.real
    there, lefts = _half_sweep(
        tensors, environments_beyond(tensors, first, is_shifted), first, exponent / 2, tol
    )
    turned = mirrored(there.tensors)
    beyond = (
        lefts[::-1] if second is first else environments_beyond(turned, second.mirrored, is_shifted)
    )
    back, _ = _half_sweep(turned, beyond, second.mirrored, exponent / 2, tol)
    return Propagated(
        mirrored(back.tensors), there.log_norm + back.log_norm, there.products + back.products
    )


def missed_by_site(tensors: Sequence[Array], rights: Sequence[Array], mpo: MPO) -> list[float]:
    """The squared norm of H|ψ⟩ outside the tangent space, by the last site of what is missed."""
    lefts, centres = left_form(tensors)
    sketch = Sketch(mpo, 0, centres[0], SKETCHED_ROWS)
    return [sketch.departures(*one)[1] for one in zip(lefts, tensors, rights, strict=True)]
