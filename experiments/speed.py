"""The speed figures of the page on speed, apart from the race with TeNPy:

python -m experiments.speed [case ...]
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import torch
from lightning.pytorch import Callback

import torchcps as tc
from experiments.timing import OUT, paired, report, seconds
from torchcps import plots
from torchcps.engines.einsum.kernels import make_kernel
from torchcps.models.layout import Layout
from torchcps.models.opsum import per_stride
from torchcps.runs import folder
from torchcps.runs.lightning.callbacks import FolderKeeper
from torchcps.runs.lightning.trainer import fit
from torchcps.runs.locks import locked
from torchcps.runs.settings.checks import make_settings
from torchcps.runs.signals import StopRequest
from torchcps.runs.stages import make_task

CRITICAL = tc.Hamiltonian("ising(h=1)")
AFTER = tc.Hamiltonian("ising(h=0.1)")
TIMES = np.linspace(0, 4, 41)


def matrix_product(overlap):
    matrix = torch.randn(2**overlap, 2**overlap, dtype=torch.complex128)
    out = torch.zeros_like(matrix)
    return lambda: torch.mm(matrix, matrix, out=out)


def critical_state(**shape):
    """A state with the correlations of the critical chain, which make the solves hard, and with
    complex entries.
    """
    state = tc.ground_state(CRITICAL, width=8, tol=1e-5).state.widen(**shape)
    noise = torch.randn(
        state.correlator.shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(0)
    )
    return tc.CPS(state.correlator.detach() * (1 + 0.02 * noise)).canonical()


def everyday():
    start = tc.ground_state("ising(h=1.5)", overlap=6).state
    ground = seconds(lambda: tc.ground_state(CRITICAL, overlap=8))
    watched, bare = paired(
        lambda: tc.evolve(start, AFTER, TIMES),
        lambda: tc.evolve(start, AFTER, TIMES, trust_every=0),
        9,
    )
    return {
        "ground state, overlap 8 [s]": ground,
        "main quench [s]": watched,
        "projection error, share": watched / bare - 1,
    }


def tangent():
    results = {}
    for overlap, rounds in ((10, 15), (12, 3)):
        state = critical_state(overlap=overlap)
        ours, product = paired(
            lambda s=state: tc.tangent(s, CRITICAL), matrix_product(overlap), rounds
        )
        results |= {f"overlap {overlap} [s]": ours, f"overlap {overlap} [products]": ours / product}
    return results


def stride_one():
    states = {width: critical_state(width=width) for width in range(16, 21)}
    times = {
        width: seconds(lambda s=state: tc.tangent(s, CRITICAL), 2) / 2**width
        for width, state in states.items()
    }
    return {f"width {width} [ns per entry]": 1e9 * value for width, value in times.items()} | {
        "growth": max(times.values()) / times[16]
    }


def paper_route():
    state = critical_state(overlap=8)
    ours, paper = paired(
        lambda: tc.tangent(state, CRITICAL), lambda: tc.tangent(state, CRITICAL, gram="bicgstab"), 3
    )
    iterations = tc.tangent(state, CRITICAL, gram="bicgstab", info=True)[1]["iterations"]
    return {
        "closed form [s]": ours,
        "bicgstab [s]": paper,
        "iterations": iterations,
        "ratio": paper / ours,
    }


def ground_state():
    found = []
    ours, product = paired(
        lambda: found.append(tc.ground_state(CRITICAL, overlap=10, tol=1e-7)),
        lambda run=matrix_product(10): [run() for _ in range(10)],  # noqa: B008
        3,
    )
    assert found[-1].converged
    start = time.perf_counter()
    assert found[-1].variance > 0
    variance = time.perf_counter() - start
    return {
        "[s]": ours,
        "[products]": 10 * ours / product,
        "evaluations": found[-1].evaluations,
        "variance [s]": variance,
    }


def backward():
    state, field = (
        critical_state(overlap=9),
        torch.tensor(1.0, dtype=torch.float64, requires_grad=True),
    )
    results = {}
    for name, model in (
        ("correlator", CRITICAL),
        ("correlator and h", tc.Hamiltonian("ising(h=h)", h=field)),
    ):
        both, one = paired(
            lambda m=model: state.energy(m).backward(),
            lambda: tc.tangent(state, CRITICAL),
            budget=3,
        )
        results[f"{name} [tangents]"] = both / one
    return results


def _quench(state, end):
    given = {
        "model": "ising(h=0.1)",
        "state": "initial.pt",
        "time": end,
        "observe": "X",
        "checkpoint_every": 1,
    }
    settings = make_settings("quench", given)
    return settings, make_task(settings, state)


def _under_trainer(settings, task, *callbacks):
    with (
        tempfile.TemporaryDirectory() as name,
        locked(Path(name)) as path,
        StopRequest(path) as stop,
    ):
        fit(task, path / folder.EVENTS, [FolderKeeper(task, path, settings, stop), *callbacks])


class StepClock(Callback):
    """After each step: the time in all and inside the stepper, the evaluations, the solver's
    iterations, and the memory.
    """

    def __init__(self, task):
        self.inside, self.marks, self.quench, self.process = (
            0.0,
            [],
            task.quench,
            psutil.Process(),
        )
        step = task.step

        def timed():
            start = time.perf_counter()
            step()
            self.inside += time.perf_counter() - start

        task.step = timed

    def on_train_batch_end(self, *arguments):
        memory = self.process.memory_info().rss / 2**20
        self.marks.append(
            (
                time.perf_counter(),
                self.inside,
                self.quench.best.evolved.point.solver.evaluations,
                self.quench.best.evolved.point.solver.iterations,
                memory,
            )
        )


def logging():
    """With a checkpoint every second, sixty times as often as the default.

    Costs are those of the last 40 steps.
    """
    state, results = tc.ground_state("ising(h=1.5)", overlap=8).state, {}
    _under_trainer(*_quench(state, 0.1))
    for end in (4, 40):
        settings, task = _quench(state, end)
        clock, start = StepClock(task), time.perf_counter()
        _under_trainer(settings, task, clock)
        results[f"t = {end}: added share"] = (time.perf_counter() - start) / clock.inside - 1
        total, inside, evaluations, iterations, _ = np.diff(clock.marks[-41:], axis=0).T
        results[f"t = {end}: logging [ms per step]"] = 1e3 * np.mean(total - inside)
        results[f"t = {end}: stepper [ms per step]"] = 1e3 * np.median(inside)
        results[f"t = {end}: evaluations per step"] = evaluations.mean()
        results[f"t = {end}: iterations per evaluation"] = iterations.sum() / evaluations.sum()
        results[f"t = {end}: memory [MiB]"] = clock.marks[-1][-1]
    return results


def kernels():
    """The cost of each kernel alone against D, as a picture."""
    ladders = {
        "dense": range(2, 11),
        "grouped": range(2, 13),
        "sweep": range(2, 12),
        "stacked": range(2, 9),
    }
    shapes = {name: [Layout(2 * n, n) for n in sizes] for name, sizes in ladders.items()}
    shapes["sweep, stride 1"] = [Layout(width, 1) for width in range(5, 20, 2)]
    figure, (ax,) = plots.panels(1)
    figure.set_size_inches(7, 4.5)
    results = {}
    for name, ladder in shapes.items():
        for shape in ladder:
            state = tc.CPS.random(width=shape.width, stride=shape.stride, seed=0)
            chain, opsum = (
                state.environment(),
                per_stride(CRITICAL.terms, state.layout.frame, shape.stride),
            )
            with torch.inference_mode():
                kernel = make_kernel(opsum, shape, chain.correlator, name.partition(",")[0])
                value = seconds(lambda k=kernel, c=chain: k(c.correlator, c.density), 0.2, 2)
            results.setdefault(name, {})[shape.nodes] = value
    results["one complex D×D product"] = {
        2**n: seconds(matrix_product(n), 0.2, 1) for n in range(4, 13)
    }
    for name, curve in results.items():
        ax.loglog(
            list(curve),
            list(curve.values()),
            "k:" if "product" in name else "o-",
            markersize=3,
            label=name,
        )
    ax.set(xlabel="D", ylabel="seconds")
    OUT.mkdir(parents=True, exist_ok=True)
    plots.save(figure, OUT / "kernels.png", "One pass of each kernel, critical Ising, complex128")
    return {}


CASES = (everyday, tangent, stride_one, paper_route, ground_state, backward, logging, kernels)

if __name__ == "__main__":
    by_name = {case.__name__: case for case in CASES}
    for name in sys.argv[1:] or by_name:
        report(name, results := by_name[name]())
        for label, value in results.items():
            print(f"{name}: {label} = {value:.3g}", flush=True)
