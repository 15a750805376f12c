"""XX + YY + h Z in a field that repeats, which is a chain of free fermions."""

import numpy as np


def bands(fields, momenta=4000):
    """The one-particle energies by momentum, and their states."""
    n = len(fields)
    phases = np.exp(2j * np.pi * (np.arange(momenta) + 0.5) / momenta)
    hopping = np.zeros((momenta, n, n), complex) + 2 * np.eye(n, k=1)
    hopping[:, -1, 0] += 2 * phases
    return np.linalg.eigh(hopping + hopping.conj().swapaxes(1, 2) + 2 * np.diag(fields))


def ground(fields):
    """The energy per site, and Z on each site."""
    energies, states = bands(fields)
    filled = np.einsum("kxn,kn->x", np.abs(states) ** 2, energies < 0) / len(energies)
    return np.minimum(energies, 0).mean() - np.mean(fields), 2 * filled - 1


def quenched(fields, pattern, time):
    """Z on each site, from up (1) or down (0) on each."""
    energies, states = bands(fields, 200)
    evolution = states * np.exp(-1j * time * energies)[:, None] @ states.conj().swapaxes(1, 2)
    return 2 * (np.abs(evolution) ** 2).mean(0) @ pattern - 1


def thermal_energy(fields, beta):
    energies, _ = bands(fields, 200)
    return (energies / (1 + np.exp(beta * energies))).mean() - np.mean(fields)
