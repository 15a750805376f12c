"""Peak memory against the size check's estimate, each case in a process of its own: python -m experiments.memory [case ...]"""

import json
import resource
import subprocess
import sys
import time
import warnings

import torchcps as tc
from experiments.timing import report
from torchcps.kernels.memory import GIB, estimate
from torchcps.kernels.shape import Shape

CRITICAL, COMPLEX = "ising(h=1)", "ising(h=1) + 0.1*XY"


def search(model, **options):
    def run(size):
        found = tc.ground_state(model, **size, **options)
        state = found.state.requires_grad_(False)
        measured = {"entropy": state.entropy().item(), "length": state.correlation_length().item(), "variance": found.variance}
        return {"converged": found.converged, "error": found.energy - (tc.exact_energy(model) or 0)} | measured

    return run


def tangent(size):
    tc.tangent(tc.CPS.random(**size, seed=0), CRITICAL)


def quench(size):
    tc.evolve(tc.CPS.product("+x", **size), "ising(h=0.5)", [0, 0.01], ["rate", "entropy", "X"], tol=1e-4)


# name: (the work, width, stride, the task that the size check knows it as, real arithmetic)
CASES = {
    "ground-12": (search(CRITICAL), 24, 12, "lbfgs", True),
    "tangent-13": (tangent, 26, 13, "tangent", False),
    "gapped-18": (search("ising(h=0.7)"), 18, 1, "lbfgs", True),
    "tangent-w22": (tangent, 22, 1, "tangent", False),
    "complex-11": (search(COMPLEX, max_steps=14), 22, 11, "lbfgs", False),
    "tdvp-11": (search(CRITICAL, method="tdvp", max_steps=4), 22, 11, "descent", True),
    "natural-11": (search(CRITICAL, method="natural-gradient", max_steps=3), 22, 11, "autograd", False),
    "quench-11": (quench, 22, 11, "evolve", False),
    "quench-w20": (quench, 20, 1, "evolve", False),
}


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / GIB


def measure(name):
    warnings.simplefilter("ignore")
    work, width, stride, task, real = CASES[name]
    work({"overlap": 2})
    before, start = peak(), time.perf_counter()
    results = work({"width": width, "stride": stride}) or {}
    expected = estimate(Shape(width, stride), task, real) / GIB
    times = {"seconds": time.perf_counter() - start}
    return (
        {"process GiB": peak(), "added GiB": peak() - before, "estimate / added": expected / (peak() - before)} | times | results
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        print(json.dumps(measure(sys.argv[2])))
    else:
        for name in sys.argv[1:] or CASES:
            results = json.loads(subprocess.check_output([sys.executable, "-m", "experiments.memory", "--child", name]))
            report(f"memory-{name}", results)
            print(name, ", ".join(f"{label} {value:.3g}" for label, value in results.items()), flush=True)
