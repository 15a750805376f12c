"""Exact results for the chains that have them. A model is recognised by its terms, however it was written."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import quad

from torchcps.models.operator import Operator, as_hamiltonian
from torchcps.states.arguments import read_numbers


def _nearest_neighbour(hamiltonian: Operator | str) -> tuple[float, np.ndarray, np.ndarray] | None:
    """(constant, fields along x y z, couplings XX YY ZZ), if these are all that a uniform spin-1/2 chain has."""
    hamiltonian = as_hamiltonian(hamiltonian)
    if hamiltonian.levels != 2 or hamiltonian.cell != 1 or hamiltonian.time_dependent:
        return None
    values = {string: pattern[0].real for (_, string), pattern in hamiltonian.terms_at().items()}
    constant = values.pop((), 0.0)
    fields = np.array([values.pop(((0, axis),), 0.0) for axis in (1, 2, 3)])
    couplings = np.array([values.pop(((0, axis), (1, axis)), 0.0) for axis in (1, 2, 3)])
    return None if values else (constant, fields, couplings)


def _fermions(
    fields: np.ndarray, couplings: np.ndarray, axis: int
) -> tuple[float, float, float] | None:
    """(field, hopping, pairing) of the Jordan-Wigner fermions along an axis, if they are free."""
    first, second = (axis + 1) % 3, (axis + 2) % 3
    if couplings[axis] or fields[first] or fields[second]:
        return None
    return fields[axis], couplings[first] + couplings[second], couplings[first] - couplings[second]


def _mode(fermions: tuple[float, float, float], k: Any) -> Any:
    """Half the energy of mode k is its modulus, and twice the Bogoliubov angle its argument."""
    field, hopping, pairing = fermions
    return field + hopping * np.cos(k) + 1j * pairing * np.sin(k)


def exact_energy(hamiltonian: Operator | str) -> float | None:
    """The ground-state energy per site of a spin-1/2 Ising, XY or Heisenberg chain, or None for any other."""
    if (model := _nearest_neighbour(hamiltonian)) is None:
        return None
    constant, fields, couplings = model
    if not fields.any() and np.ptp(couplings) == 0:
        return float(constant + couplings[0] * (1 - 4 * np.log(2) if couplings[0] > 0 else 1))
    for axis in range(3):
        if (fermions := _fermions(fields, couplings, axis)) is not None:
            field, hopping, _ = fermions
            kinks = [np.arccos(-field / hopping)] if abs(field) < abs(hopping) else None
            band = quad(
                lambda k, f=fermions: abs(_mode(f, k)),
                0,
                np.pi,
                points=kinks,
                epsabs=0,
                epsrel=2e-14,
                full_output=1,
            )
            return float(constant - band[0] / np.pi)
    return None


def exact_rate(before: Operator | str, after: Operator | str, times: Any) -> np.ndarray | None:
    """The return rate after a quench between Ising or XY chains with fields on one axis, or None for any other.

    The first chain must be a paramagnet. An ordered state returns through either of its two sectors.
    """
    first, second = _nearest_neighbour(before), _nearest_neighbour(after)
    if first is None or second is None:
        return None
    for axis in range(3):
        old, new = _fermions(*first[1:], axis), _fermions(*second[1:], axis)
        if old is not None and new is not None and abs(old[0]) > abs(old[1]):
            return _rates(old, new, read_numbers("times", times))
    return None


def _rates(
    old: tuple[float, float, float], new: tuple[float, float, float], times: list[float]
) -> np.ndarray:
    def mode_rates(k: Any) -> Callable[[float], Any]:
        after = _mode(new, k)
        mixing, frequency = np.sin(np.angle(after) - np.angle(_mode(old, k))), 2 * np.abs(after)
        return lambda time: (
            -np.log(np.maximum(1 - (mixing * np.sin(frequency * time)) ** 2, 1e-300)) / 2
        )

    on_grid, rates = mode_rates((np.arange(3 * 2048) + 0.5) * np.pi / (3 * 2048)), []
    for time in times:
        # The midpoint rule converges exponentially, except near a cusp, where a coarser one gives it away.
        values = on_grid(time)
        if abs(values.mean() - values[1::3].mean()) < 1e-9:
            rates.append(values.mean())
        else:
            rates.append(
                quad(
                    lambda k, t=time: mode_rates(k)(t),
                    0,
                    np.pi,
                    epsabs=1e-11,
                    limit=500,
                    full_output=1,
                )[0]
                / np.pi
            )
    return np.array(rates)
