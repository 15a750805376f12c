"""The Ising model on square helices, against TeNPy and our own MPS:

OMP_NUM_THREADS=1 python -m experiments.helices [check] [quench] [ground] [quench-8]
python -m experiments.helices wide

The settings are the cheapest that were found to meet each accuracy. quench-8 takes 20 minutes.
"""

import sys
import time
import warnings

import numpy as np

import torchcps as tc
from experiments import rival
from experiments.memory import peak
from experiments.timing import paired, report

CRITICAL = 3.04438
TIMES = np.array([0.4, 0.8, 1.2, 1.6])
BEST = np.array([0.2473, 0.0435, 0.2468, 0.6874])  # ⟨X⟩ at circumference 6, width 7 and bond 16
ACCURACY = 0.07  # it admits an MPS that only just shows the revival

# The circumference and the energy to reach, our shape, and TeNPy's χ and sweeps
GROUND_STATES = [
    (8, -3.2322, {"width": 10}, 24, 6),
    (8, -3.2342, {"width": 10, "bond": 2}, 36, 20),
    (12, -3.2320, {"width": 14}, 72, 12),
]


def model(circumference, h):
    return tc.Hamiltonian("-ZZ - h*X", h=h, lattice=f"square({circumference})")


def couplings(circumference):
    return (1, *[0] * (circumference - 2), 1)


def our_quench(circumference, **options):
    quenched = model(circumference, CRITICAL / 10)
    return tc.evolve("+x", quenched, TIMES, ["X"], trust_every=0, **options)["X"]


def their_quench(circumference, *settings, h=CRITICAL / 10):
    """Its numbers are wrong with a shorter margin, one sweep, or an MPO bond below 2^(L−1)."""
    return rival.long_range_magnetisation(
        h,
        *settings,
        margin=circumference,
        couplings=couplings(circumference),
        every=TIMES[0],
    )


def timed(name, function):
    start = time.perf_counter()
    values = function()
    seconds, error = time.perf_counter() - start, np.abs(values - BEST).max()
    verdict = "meets" if error <= ACCURACY else "misses"
    print(f"{name}: {values.round(4)} {verdict} it, by {error:.3f}, in {seconds:.3g} s", flush=True)
    return {"values": values.tolist(), "seconds": seconds}


def check():
    error = np.abs(their_quench(6, 2, 1, 64, 64, h=0.0) - np.cos(2 * TIMES) ** 4).max()
    print(f"without a field, TeNPy is within {error:.0e} of cos⁴ 2t")


def race(circumference, rivals):
    def ours():
        return our_quench(circumference, width=2 * circumference + 1, tol=0.03, max_step=0.4)

    ours(), our_quench(3, width=1, bond=4)
    sides = {"torchcps": ours} | rivals
    report(f"plane-{circumference}", {name: timed(name, run) for name, run in sides.items()})


def quench():
    rivals = {
        "our MPS, χ = 64": lambda: our_quench(6, width=1, bond=64, tol=1e-3),
        "TeNPy, χ = 64": lambda: their_quench(6, 2, 2, 64, 32),
    }
    race(6, rivals)


def quench_8():
    rivals = {
        "our MPS, χ = 192": lambda: our_quench(8, width=1, bond=192, tol=1e-3),
        "TeNPy, χ = 256": lambda: their_quench(8, 2, 2, 256, 128),
    }
    race(8, rivals)


def ground():
    results = {}
    for circumference, target, shape, chi, sweeps in GROUND_STATES:
        mine = model(circumference, CRITICAL)
        chain = rival.long_range(-CRITICAL, "parity", couplings(circumference))

        def ours(mine=mine, shape=shape):
            return tc.ground_state(mine, **shape, tol=1e-2, starts=1)

        def theirs(chain=chain, chi=chi, sweeps=sweeps):
            return rival.ground_state(chain, "dmrg", "up", chi=chi, sweeps=sweeps, vectors=3)

        psi = theirs()
        psi.canonical_form()
        energies = ours().energy, chain.H_MPO.expectation_value(psi).real
        assert max(energies) <= target, energies
        times = results[f"{circumference}, {target}"] = paired(ours, theirs)
        print(circumference, target, "torchcps {:.3g} s, TeNPy {:.3g} s".format(*times), flush=True)
    report("plane-ground", results)


def wide():
    """With the projection error, and no option but the tolerance."""
    quenched = model(10, CRITICAL / 10)
    our_quench(3, width=7)
    found = timed(
        "width 21", lambda: tc.evolve("+x", quenched, TIMES, ["X"], width=21, tol=1e-4)["X"]
    )
    print(f"peak {peak():.2f} GiB")
    report("plane-wide", found | {"GiB": peak()})


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or ["check", "quench", "ground"]:
        {"check": check, "quench": quench, "quench-8": quench_8, "ground": ground, "wide": wide}[
            name
        ]()
