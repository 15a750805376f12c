"""The figures on the hidden bond in the page on speed: python -m experiments.bond [case ...]"""

import resource
import subprocess
import sys
import time
import warnings

import numpy as np
import torch

import torchcps as tc
from experiments.tasks import STRONG_FIELD
from experiments.timing import OUT, report, seconds
from torchcps import plots

HALDANE = tc.Hamiltonian("heisenberg()", spin=1)
LONG_RANGE = tc.Hamiltonian("power_law_ising(h=-1, alpha=1.5, range=6)")


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def accuracy():
    """Many digits at width 1, with every other option at its default."""
    results = {}
    for name, model, exact, bond in (
        ("spin-1 Heisenberg", HALDANE, -1.401484039, 32),
        ("spin-1/2 Heisenberg", "heisenberg()", 1 - 4 * np.log(2), 56),
        ("critical Ising", "ising(h=1)", -4 / np.pi, 36),
    ):
        found, took = timed(tc.ground_state, model, width=1, bond=bond)
        assert found.converged
        results[f"{name}, bond {bond}"] = {"error": found.energy - exact, "seconds": took}
    return results


def seeds():
    """For each model: the seeds that end at the lowest energy, that warn, and that do neither."""
    results = {}
    for model, shape in (
        ("ising(h=1)", {"width": 2, "bond": 4}),
        ("heisenberg()", {"width": 1, "bond": 8}),
        (HALDANE, {"width": 1, "bond": 8}),
        ("j1j2(J2=0.4)", {"width": 2, "stride": 2, "bond": 6}),
        ("xy(gamma=0.5, h=0.7) + 0.3*(XY - YX)", {"width": 3, "bond": 3}),
    ):
        runs = [tc.ground_state(model, seed=seed, **shape) for seed in range(20)]
        lowest = min(found.energy for found in runs)
        higher = [found for found in runs if found.energy > lowest + 1e-8]
        silent = sum(not found.warnings for found in higher)
        results[str(model)] = {
            "same": 20 - len(higher),
            "warned": len(higher) - silent,
            "silent": silent,
        }
    return results


COSTS = [(1, 32), (1, 64), (1, 128), (1, 320), (4, 16), (7, 16), (10, 16), (7, 32), (7, 80)]


def one_cost(width, bond):
    """One TDVP vector in a process of its own, so that the peak of memory is its own too."""
    tc.tangent(tc.CPS.random(width=2, bond=13, seed=0), "ising(h=1)")
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    state, size = tc.CPS.random(width=width, bond=bond, seed=0), 2**width * bond**2
    took = seconds(lambda: tc.tangent(state, "ising(h=1)"), 0.5, 1)
    added = 1024 * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)
    print(1e9 * took / (size * bond), added / (16 * size))


def costs():
    results = {}
    for width, bond in COSTS:
        command = [sys.executable, "-m", "experiments.bond", "--child", str(width), str(bond)]
        nanoseconds, copies = map(float, subprocess.check_output(command).split())
        results[f"width {width}, bond {bond}"] = {
            "ns per entry and χ³": nanoseconds,
            "copies of C": copies,
        }
    return results


def picture():
    """The error against the time for several widths and bonds."""
    figure, (chain, long_range) = plots.panels(2)

    def energy_error(width, bond):
        return tc.ground_state("ising(h=1)", width=width, bond=bond, tol=1e-6).energy + 4 / np.pi

    def quench_error(width, bond):
        start, times = tc.CPS.product("+x", width=width), [0.5, 1, 1.5, 2]
        path = tc.evolve(start, LONG_RANGE, times, ["X"], bond=bond, tol=1e-4, trust_every=0)
        return np.abs(path["X"] - STRONG_FIELD).max()

    for ax, error, bonds_by_width in (
        (chain, energy_error, {1: (2, 4, 8, 16), 4: (1, 2, 4, 8), 8: (1, 2, 4), 12: (1, 2)}),
        (
            long_range,
            quench_error,
            {1: (8, 16, 32, 48), 4: (2, 4, 8, 16), 7: (1, 2, 4, 8), 10: (1, 2, 3)},
        ),
    ):
        error(2, 2)
        for width, bonds in bonds_by_width.items():
            errors, times = zip(*(timed(error, width, bond) for bond in bonds), strict=True)
            ax.loglog(times, errors, "o-", markersize=4, label=f"width {width}")
            for bond, point in zip(bonds, zip(times, errors, strict=True), strict=True):
                ax.annotate(bond, point, xytext=(4, 3), textcoords="offset points", fontsize=8)
    chain.set(title="critical Ising ground state", xlabel="seconds", ylabel="error in the energy")
    long_range.set(title="long-range quench", xlabel="seconds", ylabel="largest error in ⟨X⟩")
    OUT.mkdir(parents=True, exist_ok=True)
    plots.save(figure, OUT / "bond.png", "Each point is labelled with its bond")
    return {}


CASES = {case.__name__: case for case in (accuracy, seeds, costs, picture)}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    if sys.argv[1:2] == ["--child"]:
        one_cost(*map(int, sys.argv[2:]))
    else:
        for name in sys.argv[1:] or CASES:
            report(f"bond-{name}", results := CASES[name]())
            for label, values in results.items():
                print(
                    f"{name}: {label}:",
                    ", ".join(f"{k} {v:.3g}" for k, v in values.items()),
                    flush=True,
                )
