"""⟨X⟩ in the long-range quench, by exact evolution on a ring: python -m experiments.ring [sites]

It shares no code with the library. The ring of 20 gives the reference of the race, of the tutorial
and of the tests.
"""

import sys

import numpy as np
from scipy.special import jv

TIMES = (0.5, 1.0, 1.5, 2.0)


def coupling_energies(sites, alpha, reach):
    """−Σ r^−alpha Z Z for each configuration."""
    configurations = np.arange(2**sites)
    spins = [(1 - 2 * (configurations >> x & 1)).astype(np.int8) for x in range(sites)]
    energies = np.zeros(2**sites)
    for r in range(1, reach + 1):
        energies -= r**-alpha * sum(spins[x] * spins[(x + r) % sites] for x in range(sites))
    return energies


def total_x(psi, sites):
    image = np.zeros_like(psi)
    for x in range(sites):
        view = image.reshape(2**x, 2, -1)
        view += psi.reshape(2**x, 2, -1)[:, ::-1]
    return image


def propagate(apply, psi, angle):
    """exp(−i angle A) psi by Chebyshev's series, for an operator A with its spectrum in [−1, 1]."""
    previous, current = psi, apply(psi)
    total, order = jv(0, angle) * psi, 1
    while (
        order < angle or abs(jv(order, angle)) > 1e-14
    ):  # the Bessel factors fall fast only beyond the angle
        total += 2 * (-1j) ** order * jv(order, angle) * current
        previous, current = current, 2 * apply(current) - previous
        order += 1
    return total


def magnetisation(sites, h=-0.25, alpha=1.5, reach=6, times=TIMES):
    """⟨X⟩ at these times, from all spins along +x, under −Σ r^−alpha Z Z + h Σ X."""
    energies = coupling_energies(sites, alpha, reach)
    bound = np.abs(energies).max() + abs(h) * sites

    def scaled_hamiltonian(psi):
        return (energies * psi + h * total_x(psi, sites)) / bound

    psi = np.full(2**sites, 2 ** (-sites / 2), dtype=complex)
    values = []
    for interval in np.diff(times, prepend=0):
        psi = propagate(scaled_hamiltonian, psi, bound * interval)
        values.append(np.vdot(psi, total_x(psi, sites)).real / sites)
    return np.array(values)


if __name__ == "__main__":
    sites = int(sys.argv[1]) if sys.argv[1:] else 20
    for time, value in zip(TIMES, magnetisation(sites), strict=True):
        print(f"t = {time}: {value:.7f}")
