"""Exact results for the chains that have them.

A model is recognised by its terms, however it was written.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import quad

from torchcps.models.operator import Operator, as_hamiltonian
from torchcps.states.arguments import read_numbers

MOMENTA = 3 * 2048  # a multiple of 3, so that every third midpoint makes a coarser midpoint rule


class _Chain(NamedTuple):
    """A uniform spin-1/2 chain with fields along x, y and z, and the couplings XX, YY and ZZ."""

    constant: float
    fields: np.ndarray
    couplings: np.ndarray


class _Fermions(NamedTuple):
    """The free fermions that the Jordan-Wigner transformation makes of an XY chain."""

    field: float
    hopping: float
    pairing: float

    def mode(self, k: Any) -> Any:
        """Its modulus is half the energy of mode k, and its argument twice the Bogoliubov angle."""
        return self.field + self.hopping * np.cos(k) + 1j * self.pairing * np.sin(k)


def exact_energy(hamiltonian: Operator | str) -> float | None:
    """The exact ground-state energy per site of an infinite chain.

    Args:
        hamiltonian: an operator, or its text.

    Returns:
        The energy of a spin-1/2 Ising, XY or Heisenberg chain, or None for any other.

    Example:
        >>> round(tc.exact_energy("ising(h=1)"), 8)  # −4/π
        -1.27323954
        >>> tc.exact_energy("-ZZ + X + 0.1*Z") is None
        True
    """
    chain = _as_chain(hamiltonian)
    if chain is None:
        return None
    is_heisenberg = not chain.fields.any() and np.ptp(chain.couplings) == 0
    if is_heisenberg:
        exchange = chain.couplings[0]
        # The Bethe ansatz gives the antiferromagnet, and the ferromagnet is fully polarised.
        per_bond = 1 - 4 * np.log(2) if exchange > 0 else 1
        return float(chain.constant + exchange * per_bond)
    for axis in range(3):
        fermions = _as_fermions(chain, axis)
        if fermions is not None:
            return float(chain.constant + _vacuum_energy(fermions))
    return None


def exact_rate(before: Operator | str, after: Operator | str, times: Any) -> np.ndarray | None:
    """The exact return rate after a quench between Ising or XY chains with fields on one axis.

    Args:
        before: the Hamiltonian of the initial ground state. It must be a paramagnet, since an
            ordered state returns through either of its two sectors.
        after: the Hamiltonian under which that state evolves.
        times: a list of times.

    Returns:
        The rate at each time, or None for any other pair of chains.

    Example:
        >>> tc.exact_rate("ising(h=1.5)", "ising(h=0.1)", [0.5, 1.0]).round(4).tolist()
        [0.2198, 0.3821]
    """
    first, second = _as_chain(before), _as_chain(after)
    if first is None or second is None:
        return None
    for axis in range(3):
        old, new = _as_fermions(first, axis), _as_fermions(second, axis)
        if old is None or new is None:
            continue
        is_paramagnet = abs(old.field) > abs(old.hopping)
        if is_paramagnet:
            return _rates(old, new, read_numbers("times", times))
    return None


def _as_chain(hamiltonian: Operator | str) -> _Chain | None:
    """None if the Hamiltonian has any other term."""
    hamiltonian = as_hamiltonian(hamiltonian)
    if hamiltonian.levels != 2 or hamiltonian.cell != 1 or hamiltonian.time_dependent:
        return None
    if hamiltonian.system.extent:
        return None
    # A string is a tuple of (site, matrix), where the matrices 1, 2 and 3 are X, Y and Z.
    terms = {string: pattern[0].real for (_, string), pattern in hamiltonian.terms_at().items()}
    constant = terms.pop((), 0.0)
    fields, couplings = np.zeros(3), np.zeros(3)
    for axis in range(3):
        here, neighbour = (0, axis + 1), (1, axis + 1)
        fields[axis] = terms.pop((here,), 0.0)
        couplings[axis] = terms.pop((here, neighbour), 0.0)
    return None if terms else _Chain(constant, fields, couplings)


def _as_fermions(chain: _Chain, axis: int) -> _Fermions | None:
    """The Jordan-Wigner fermions along an axis, or None if they are not free."""
    _, fields, couplings = chain
    first, second = (axis + 1) % 3, (axis + 2) % 3
    if couplings[axis] or fields[first] or fields[second]:
        return None
    return _Fermions(
        field=fields[axis],
        hopping=couplings[first] + couplings[second],
        pairing=couplings[first] - couplings[second],
    )


def _vacuum_energy(fermions: _Fermions) -> float:
    """−∫ |mode(k)| dk / π, from 0 to π."""
    kinks = None
    if abs(fermions.field) < abs(fermions.hopping):
        kinks = [np.arccos(-fermions.field / fermions.hopping)]
    return -_zone_average(lambda k: abs(fermions.mode(k)), points=kinks, epsabs=0, epsrel=2e-14)


def _rates(old: _Fermions, new: _Fermions, times: list[float]) -> np.ndarray:
    midpoints = (np.arange(MOMENTA) + 0.5) * np.pi / MOMENTA
    at_midpoints = _mode_rates(old, new, midpoints)

    def rate(time: float) -> float:
        # The midpoint rule converges exponentially except near a cusp, where a coarser one differs.
        values = at_midpoints(time)
        fine, coarse = values.mean(), values[1::3].mean()
        if abs(fine - coarse) < 1e-9:
            return fine
        return _zone_average(lambda k: _mode_rates(old, new, k)(time), epsabs=1e-11, limit=500)

    return np.array([rate(time) for time in times])


def _mode_rates(old: _Fermions, new: _Fermions, k: Any) -> Callable[[float], Any]:
    """−½ ln of the return probability of the pair of modes ±k, as a function of time."""
    mode = new.mode(k)
    mixing = np.sin(np.angle(mode) - np.angle(old.mode(k)))
    frequency = 2 * np.abs(mode)

    def rates(time: float) -> Any:
        probability = 1 - (mixing * np.sin(frequency * time)) ** 2
        return -np.log(np.maximum(probability, 1e-300)) / 2

    return rates


def _zone_average(function: Callable[[float], float], **accuracy: Any) -> float:
    """The mean over k from 0 to π. With full_output, SciPy does not warn of rounding."""
    integral, *_ = quad(function, 0, np.pi, full_output=1, **accuracy)
    return integral / np.pi
