"""What each race asks for, and how each side does it.

Models are built here, before any clock starts.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

import torchcps as tc
from experiments import ring, rival

RATE_TIMES = np.linspace(0, 4, 41)

# ⟨X⟩ at ring.TIMES for h = −0.25, from python -m experiments.ring
RING_OF_20 = np.array([0.19974, 0.18140, 0.22738, 0.05568])

# The same for h = −1, where rings are too short.
# Three variational states with a hidden bond agree on these to 3e-4.
# TeNPy confirms them to 6e-4:
# rival.long_range_magnetisation(-1, "4_opt", substeps=3, chi=56, bond=12, sweeps=3)
STRONG_FIELD = np.array([0.2370, 0.6237, 0.3191, 0.4629])


@dataclass(frozen=True)
class Side:
    run: Callable  # from settings to a result: this is timed
    error: Callable  # from that result to its error: this is not


@dataclass(frozen=True)
class Task:
    title: str
    accuracy: float
    sides: dict[str, Side]


def energy_task(title, text, their_model, accuracy):
    hamiltonian, exact = tc.Hamiltonian(text), tc.exact_energy(text)

    def ours(**settings):
        return tc.ground_state(hamiltonian, starts=1, **settings).state

    def theirs(conserve=None, **settings):
        model = their_model(conserve)  # cached by the run that checks the error
        return model, rival.ground_state(model, **settings)

    sides = {
        "torchcps": Side(ours, lambda state: abs(state.energy(hamiltonian).item() - exact)),
        "tenpy": Side(theirs, lambda found: abs(rival.energy(*found) - exact)),
    }
    return Task(f"{title}, energy", accuracy, sides)


def ising(h, accuracy):
    return energy_task(f"Ising h = {h:g}", f"ising(h={h})", partial(rival.ising, h), accuracy)


def heisenberg(accuracy):
    return energy_task("Heisenberg", "heisenberg()", rival.heisenberg, accuracy)


def curve_task(title, ours, theirs, exact, accuracy):
    def error(values):
        return np.abs(np.asarray(values) - exact).max()

    return Task(title, accuracy, {"torchcps": Side(ours, error), "tenpy": Side(theirs, error)})


def quench(accuracy):
    before, after = tc.Hamiltonian("ising(h=1.5)"), tc.Hamiltonian("ising(h=0.1)")

    def ours(start_tol, tol, **shape):
        start = tc.ground_state(before, method="lbfgs", starts=1, tol=start_tol, **shape).state
        return tc.evolve(start, after, RATE_TIMES, tol=tol, trust_every=0)["rate"]

    title = "quench h = 1.5 → 0.1 with its ground state, rate at 41 times"
    return curve_task(
        title, ours, rival.ising_rates, tc.exact_rate(before, after, RATE_TIMES), accuracy
    )


def long_range(h, exact, accuracy):
    model = tc.Hamiltonian(f"power_law_ising(h={h}, alpha=1.5, range=6)")

    def ours(tol, bond=None, **shape):
        start = tc.CPS.product("+x", **shape)
        return tc.evolve(start, model, ring.TIMES, ["X"], bond=bond, tol=tol, trust_every=0)["X"]

    title = f"long-range quench at h = −{-h:g}, ⟨X⟩ at 4 times"
    return curve_task(title, ours, partial(rival.long_range_magnetisation, h), exact, accuracy)


TASKS = {
    "critical": partial(ising, 1.0, 1e-4),
    "critical-fine": partial(ising, 1.0, 1e-6),
    "gapped": partial(ising, 0.5, 1e-12),
    "near-critical": partial(ising, 0.7, 1e-12),
    "heisenberg": partial(heisenberg, 1e-3),
    "heisenberg-fine": partial(heisenberg, 1e-4),
    "quench": partial(quench, 1e-3),
    "quench-fine": partial(quench, 1e-4),
    "long-range": partial(long_range, -0.25, RING_OF_20, 2e-3),
    "long-range-strong": partial(long_range, -1.0, STRONG_FIELD, 2e-3),
}
