"""torchcps against TeNPy, each at the cheapest settings that meet an accuracy: python -m experiments.race [race ...]

Each side has ladders of settings, from cheap to dear. The first rung of each ladder that meets the accuracy is timed,
and the fastest of those runs the race. Models are built before the clock starts, and errors are taken after it stops.
"""

import sys
import time
import warnings
from functools import partial
from itertools import product

import numpy as np

import torchcps as tc
from experiments import rival
from experiments.timing import paired, report, seconds

TIMES = np.linspace(0, 4, 41)
RING_OF_20 = np.array([0.19974, 0.18142, 0.22736, 0.05569])  # ⟨X⟩ at t = 0.5, 1, 1.5, 2, by exact evolution
LONGEST = 150  # seconds: a ladder ends at a rung that takes longer and still misses


def cheapest(ladders, error, accuracy):
    """The fastest (run, error) that meets the accuracy, or else the most accurate one."""
    best, closest = None, None
    for ladder in ladders:
        for run in ladder:
            start = time.perf_counter()
            try:
                result = run()
                took, missed = time.perf_counter() - start, error(result)
            except Exception as failure:  # too few sweeps can leave TeNPy a singular state
                print(f"skipped {run.keywords}: {failure!r}", file=sys.stderr)
                continue
            if closest is None or missed < closest[1]:
                closest = (run, missed)
            if missed <= accuracy:
                took = seconds(run, 0.2) if took < 0.5 else took
                best = min(best or (np.inf,), (took, run, missed), key=lambda entry: entry[0])
            if missed <= accuracy or took > min(LONGEST, 2 * best[0] if best else np.inf):
                break
    return best[1:] if best else closest


def shapes(*pairs):
    return [{"width": width, "stride": stride} for width, stride in pairs]


def our_ground(model, **options):
    return tc.ground_state(model, starts=1, **options).state


def their_ground(model, *, start, **options):
    return rival.ground_state(model, rival.product(model, start), **options)


def energy_race(text, model, starts, accuracy, our_shapes, bonds, factors=(3, 1, 0.5, 0.3, 0.1, 0.03, 0.01)):
    hamiltonian, exact = tc.Hamiltonian(text), tc.exact_energy(text)
    tolerances = [accuracy**0.5 * factor for factor in factors]
    ours = [[partial(our_ground, hamiltonian, **shape, tol=tol) for tol in tolerances] for shape in our_shapes]
    theirs = [
        [
            partial(their_ground, model, start=start, algorithm=algorithm, chi=chi, sweeps=n * factor)
            for n in (1, 2, 3, 4, 6, 10, 20)
        ]
        for (algorithm, factor), chi, start in product((("dmrg", 1), ("vumps", 1), ("tebd", 10)), bonds, starts)
    ]
    errors = (lambda state: abs(state.energy(hamiltonian).item() - exact), lambda psi: abs(rival.energy(model, psi) - exact))
    return accuracy, (ours, errors[0]), (theirs, errors[1])


TILTED = [[np.array([0.9, 0.436])] * 2, [np.array([0.8, 0.6])] * 2]


def critical():
    candidates = shapes((9, 1), (10, 1), (10, 2), (12, 3), (12, 4), (15, 5), (14, 7))
    return energy_race("ising(h=1)", rival.ising(1.0), TILTED, 1e-4, candidates, (4, 5, 6, 8))


def gapped():
    candidates = shapes((8, 1), (9, 1), (10, 1), (10, 2), (12, 3), (12, 4), (14, 7))
    return energy_race("ising(h=0.5)", rival.ising(0.5), TILTED, 1e-12, candidates, (4, 5, 6, 8))


def near_critical():
    return energy_race("ising(h=0.7)", rival.ising(0.7), TILTED, 1e-12, shapes((15, 1), (16, 1)), (6, 7, 8, 12))


def heisenberg():
    """Our error falls as 1/width², so this accuracy needs a width near 25. The race shows how far width 20 gets."""
    return energy_race("heisenberg()", rival.heisenberg(), [["up", "down"]], 1e-3, shapes((20, 1)), (8, 12, 16, 24), [0.05])


def quench():
    before, after = tc.Hamiltonian("ising(h=1.5)"), tc.Hamiltonian("ising(h=0.1)")
    exact = tc.exact_rate(before, after, TIMES)

    def our_rates(*, tol, **shape):
        return tc.evolve(tc.ground_state(before, **shape, tol=1e-4).state, after, TIMES, tol=tol, trust_every=0)["rate"]

    ours = [
        [partial(our_rates, **shape, tol=tol) for tol in (1e-3, 1e-4, 1e-5, 1e-6)]
        for shape in shapes((8, 1), (9, 1), (8, 2), (10, 2), (9, 3), (12, 4), (12, 6))
    ]
    theirs = [
        [partial(rival.ising_rates, chi=chi, order=order, substeps=n, sweeps=sweeps) for n in (1, 2, 3)]
        for order, chi, sweeps in product((2, 4), (8, 7, 6, 5), (2, 4))
    ]

    def error(rates):
        return np.abs(rates - exact).max()

    return 6e-4, (ours, error), (theirs, error)


def long_range():
    model = tc.Hamiltonian("power_law_ising(h=-0.25, alpha=1.5, range=6)")

    def our_magnetisation(*, tol, **shape):
        return tc.evolve(tc.CPS.product("+x", **shape), model, [0.5, 1, 1.5, 2], ["X"], tol=tol, trust_every=0)["X"]

    ours = [
        [partial(our_magnetisation, **shape, tol=tol) for tol in (1e-2, 1e-3, 1e-4, 1e-5)]
        for shape in shapes((10, 1), (11, 1), (12, 1), (12, 2), (12, 3))
    ]
    theirs = [
        [partial(rival.long_range_magnetisation, chi=chi, substeps=n, method=method, conserve=conserve) for chi in bonds]
        for method, conserve, bonds, steps in (
            ("variational", None, (16, 24, 32, 48, 64), (10, 5, 20)),
            ("variational", "parity", (24, 32, 48, 64), (10,)),
            ("SVD", None, (16, 32), (10,)),
        )
        for n in steps
    ]

    def error(values):
        return np.abs(values - RING_OF_20).max()

    return 2e-3, (ours, error), (theirs, error)


RACES = (critical, gapped, quench, long_range, near_critical, heisenberg)

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    by_name = {race.__name__: race for race in RACES}
    for name in sys.argv[1:] or by_name:
        accuracy, *sides = by_name[name]()
        winners = [cheapest(*side, accuracy) for side in sides]
        times = paired(*(run for run, _ in winners), rounds=1, budget=10)
        results = {"accuracy": accuracy, "ratio": times[1] / times[0]}
        for side, (run, error), took in zip(("torchcps", "tenpy"), winners, times, strict=True):
            settings = {key: value for key, value in run.keywords.items() if key != "start"}
            results[side] = {"seconds": took, "error": float(error), "met": bool(error <= accuracy), "settings": settings}
        report(f"race-{name}", results)
        print(name, results, flush=True)
