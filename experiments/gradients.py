"""The time and the memory of a gradient through a quench:

OMP_NUM_THREADS=1 python -m experiments.gradients [memory] [time]
"""

import subprocess
import sys
import warnings

import numpy as np
import torch

import torchcps as tc
from experiments.memory import peak
from experiments.timing import paired, report

# The engine, the shape, the duration, and the drive with its number of parameters
CASES = [
    ("compiled", {"width": 8}, 2, "constant", 1),
    ("compiled", {"width": 12}, 2, "constant", 1),
    ("compiled", {"width": 16}, 0.5, "constant", 1),
    ("compiled", {"width": 1, "bond": 16}, 1, "constant", 1),
    ("compiled", {"width": 5, "bond": 4}, 1, "constant", 1),
    ("compiled", {"width": 10}, 2, "pulse", 10),
    ("compiled", {"width": 10}, 2, "pulse", 1000),
    ("compiled", {"width": 10}, 2, "network", 10_000),
    ("torch", {"width": 8}, 1, "constant", 1),
    ("torch", {"width": 14}, 0.3, "constant", 1),
    ("torch", {"width": 1, "bond": 16}, 0.3, "constant", 1),
    ("torch", {"width": 8}, 1, "pulse", 10),
]


def field(kind, count, duration):
    torch.manual_seed(0)
    if kind == "network":
        layers = torch.nn.Linear(1, count // 3), torch.nn.Tanh(), torch.nn.Linear(count // 3, 1)
        network = torch.nn.Sequential(*layers).double()
        return lambda time: network(torch.tensor([time], dtype=torch.float64))
    values = torch.linspace(0.5, 0.2, count, dtype=torch.float64, requires_grad=True)
    return values[0] if kind == "constant" else tc.Pulse(np.linspace(0, duration, count), values)


def runs(engine, shape, duration, kind, count):
    """The forward run as it is without gradients, and forward with backward."""
    state = tc.ground_state("ising(h=1.1)", **shape, tol=1e-5).state.requires_grad_(False)
    model = tc.Hamiltonian("-ZZ + h*X", h=field(kind, count, duration))
    arguments = state, model, np.linspace(0, duration, 11), ["X", "ZZ"]

    def both():
        path = tc.evolve(*arguments, engine=engine, differentiable=True)
        (path.tensors["X"] + path.tensors["ZZ"]).square().sum().backward()

    return lambda: tc.evolve(*arguments, engine=engine), both


def times():
    results = {}
    for case in CASES:
        forward, both = results[str(case)] = paired(*runs(*case), rounds=3, budget=2)
        print(*case, f"forward {forward:.3g} s, with backward {both / forward:.1f} ×", flush=True)
    report("gradients-time", results)


def added_memory(duration):
    """A field alone keeps the steps alike, however long the run."""

    def gradient(width, duration):
        model = tc.Hamiltonian("0.1*ZZ + h*X", h=field("pulse", 5, duration))
        path = tc.evolve(
            "+x",
            model,
            [duration],
            ["X"],
            width=width,
            max_step=0.02,
            tol=1e-6,
            differentiable=True,
        )
        path.tensors["X"].sum().backward()
        return path.steps

    gradient(6, 0.1)
    before = peak()
    return gradient(15, duration), 1024 * (peak() - before)


def memory():
    results = {}
    for duration in (1, 10):
        command = [sys.executable, "-m", "experiments.gradients", "--child", str(duration)]
        steps, added = results[duration] = [
            float(x) for x in subprocess.check_output(command).split()
        ]
        print(f"to t = {duration}: {steps:.0f} steps add {added:.0f} MiB", flush=True)
    report("gradients-memory", results)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:2] == ["--child"]:
        print(*added_memory(float(sys.argv[2])))
    else:
        for name in sys.argv[1:] or ["memory", "time"]:  # a child inherits the peak of its parent
            {"time": times, "memory": memory}[name]()
