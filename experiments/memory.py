"""Peak memory against the size check's estimate, each case in a process of its own:

python -m experiments.memory [case ...]
"""

import json
import resource
import subprocess
import sys
import time
import warnings

import torchcps as tc
from experiments.timing import report
from torchcps.algorithms.ground.options import SearchOptions
from torchcps.algorithms.ground.outcome import new_search
from torchcps.engines.memory import GIB, estimate
from torchcps.models.layout import Layout

CRITICAL = "ising(h=1)"


def search(model, measuring=True, **options):
    def run(size):
        observe = ["entropy"] if measuring else []  # as the command does
        found = tc.GroundState(new_search(model, SearchOptions(**size, **options), observe).run())
        results = {"converged": found.converged, "error": found.energy - tc.exact_energy(model)}
        if measuring:
            results |= {
                "length": found.state.requires_grad_(False).correlation_length().item(),
                "variance": found.variance,
            }
        return results

    return run


def tangent(size):
    tc.tangent(tc.CPS.random(**size, seed=0), CRITICAL)


def random_quench(size):
    tc.evolve(tc.CPS.random(**size, seed=0), CRITICAL, [0.001], ["X"], tol=1e-4, trust_every=0)


def quench(integrator):
    def run(size):
        tc.evolve(
            tc.CPS.product("+x", width=size["width"], stride=size["stride"]),
            "ising(h=0.5)",
            [0.01],
            ["rate", "entropy", "X"],
            tol=1e-4,
            integrator=integrator,
        )

    return run


# name: (the work, width, stride, and the task, real arithmetic and measuring as the size check is
# told of them, and a bond if there is one)
CASES = {
    "ground-12": (search(CRITICAL), 24, 12, ("lbfgs", True, True)),
    "tangent-13": (tangent, 26, 13, ("tangent", False, False)),
    "gapped-18": (search("ising(h=0.7)"), 18, 1, ("lbfgs", True, True)),
    "gapped-21": (search("ising(h=0.7)", False), 21, 1, ("lbfgs", True, False)),
    "tangent-w22": (tangent, 22, 1, ("tangent", False, False)),
    "complex-11": (search("-ZZ + Y", False, max_steps=14), 22, 11, ("lbfgs", False, False)),
    "tdvp-11": (search(CRITICAL, method="tdvp", max_steps=4), 22, 11, ("descent", True, True)),
    "natural-11": (
        search(CRITICAL, False, method="natural-gradient", max_steps=3),
        22,
        11,
        ("autograd", False, False),
    ),
    "quench-11": (quench("dop853"), 22, 11, ("evolve-dop853", False, True)),
    "bond-search": (search(CRITICAL, False, max_steps=2), 9, 1, ("vumps", True, False), 40),
    "bond-quench": (random_quench, 9, 1, ("evolve", False, False), 32),
    "quench-w20": (quench("dopri5"), 20, 1, ("evolve", False, True)),
}


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / GIB


def measure(name):
    warnings.simplefilter("ignore")
    work, width, stride, task, bond = (*CASES[name], 1)[:5]
    work({"width": 4, "stride": 2, "bond": min(bond, 2)})
    before, start = peak(), time.perf_counter()
    results = work({"width": width, "stride": stride, "bond": bond}) or {}
    expected = estimate(Layout(width, stride, bond), *task) / GIB
    times = {"seconds": time.perf_counter() - start}
    return (
        {
            "process GiB": peak(),
            "added GiB": peak() - before,
            "estimate / added": expected / (peak() - before),
        }
        | times
        | results
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        print(json.dumps(measure(sys.argv[2])))
    else:
        for name in sys.argv[1:] or CASES:
            results = json.loads(
                subprocess.check_output(
                    [sys.executable, "-m", "experiments.memory", "--child", name]
                )
            )
            report(f"memory-{name}", results)
            print(
                name,
                ", ".join(f"{label} {value:.3g}" for label, value in results.items()),
                flush=True,
            )
