"""The figures on the compiled engine in the page on speed: python -m experiments.engine [case ...]

The case `release` needs the git history, from which it takes version 0.1.
"""

import contextlib
import os
import pty
import statistics
import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np
import torch

import torchcps as tc
from experiments.timing import in_turns, paired, report, seconds

RELEASE = "ad4cd0b"
AFTER = "ising(h=0.1)"

# It runs under either version, and times one quench for each line that it reads.
QUENCHER = f"""
import sys, time, warnings, numpy as np, torch, torchcps as tc
warnings.simplefilter("ignore")
torch.set_num_threads(1)
state, times = tc.CPS.load(sys.argv[1]), np.linspace(0, float(sys.argv[2]), int(sys.argv[3]))
tc.evolve(tc.CPS.random(width=3), "{AFTER}", [0.1], ["rate", "X"])
for _ in sys.stdin:
    start = time.perf_counter()
    path = tc.evolve(state, "{AFTER}", times, ["rate", "X"])
    print(time.perf_counter() - start, path["X"][-1], flush=True)
"""


def start_state(width):
    narrow = tc.ground_state("ising(h=1.5)", width=min(width, 12)).state
    return narrow.widen(width=width) if width > 12 else narrow


def _timed_quench(worker):
    print(file=worker.stdin, flush=True)
    return [float(word) for word in worker.stdout.readline().split()]


def release(plan=((8, 4, 7), (12, 4, 5), (16, 2, 3), (20, 0.5, 1))):
    """For each width, end and number of pairs: a quench that reports every 0.1."""
    results = {}
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(["git", "archive", RELEASE, "torchcps"])
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
        for width, end, pairs in plan:
            start_state(width).save(file := f"{old}/{width}.pt")
            command = [sys.executable, "-c", QUENCHER, file, str(end), str(round(10 * end) + 1)]
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            with (
                subprocess.Popen(command, cwd=old, **pipes) as then,
                subprocess.Popen(command, **pipes) as now,
            ):
                runs = np.array([[_timed_quench(then), _timed_quench(now)] for _ in range(pairs)])
                then.stdin.close(), now.stdin.close()
            assert abs(runs[0, 0, 1] - runs[0, 1, 1]) < 1e-6
            results[f"width {width} [s]"] = np.median(runs[:, 1, 0])
            results[f"width {width}, ratio"] = np.median(runs[:, 0, 0] / runs[:, 1, 0])
    return results


def threads():
    state = start_state(20)

    def quench(count):
        torch.set_num_threads(count)
        tc.evolve(state, AFTER, np.linspace(0, 0.3, 4), ["rate", "X"])

    before = torch.get_num_threads()
    one, two = paired(lambda: quench(1), lambda: quench(2), 3)
    torch.set_num_threads(before)
    return {"one [s]": one, "ratio": one / two}


def reports():
    state = tc.ground_state("ising(h=1.5)", overlap=2).state
    results = {}
    for observe in (["rate"], ["rate", "X", "ZZ", "entropy"]):
        many, few = paired(
            *(
                lambda n=n, o=observe: tc.evolve(state, AFTER, np.linspace(0, 4, n), o)
                for n in (4000, 40)
            )
        )
        results[f"{', '.join(observe)} [ms a report]"] = 1e3 * (many - few) / 3960
    return results


def bonds():
    """One evaluation in each engine, which is where THRESHOLDS.compiled_bond comes from."""
    results = {}
    for bond in (4, 16, 48, 64, 96, 128, 192):
        state = tc.CPS.random(width=1, bond=bond, seed=0)
        compiled, in_torch = paired(
            *(
                lambda e=e, s=state: tc.tangent(s, "heisenberg()", engine=e)
                for e in ("compiled", "torch")
            ),
            3,
        )
        results[f"bond {bond}, ratio"] = in_torch / compiled
    return results


def bandwidth():
    """An evaluation at width 20 in copies of C, on the evaluations of a quench."""
    state = start_state(20)
    source = state.correlator.detach().numpy()
    target = np.ones_like(source)
    copy = seconds(lambda: np.copyto(target, source))
    start = time.perf_counter()
    path = tc.evolve(state, AFTER, [0.5], [], trust_every=0)
    each = (time.perf_counter() - start) / path.evaluations
    return {
        "copy [GB/s, read and written]": 2e-9 * source.nbytes / copy,
        "evaluation [ms]": 1e3 * each,
        "evaluation [copies of C]": each / copy,
        "iterations per evaluation": path["solver_iterations"][-1] / path.evaluations,
    }


def start_up():
    """The README's main job, with and without the compiled code on the disk."""
    job = ["quench", "--from", "ising(h=1.5)", "--model", AFTER, "--overlap", "6", "--time", "4"]
    with tempfile.TemporaryDirectory() as root:
        environment, signs = os.environ | {"NUMBA_CACHE_DIR": root}, []

        def main_job():
            command = [sys.executable, "-m", "torchcps", *job, "--out", tempfile.mkdtemp(dir=root)]
            start, (screen, terminal) = time.perf_counter(), pty.openpty()
            with subprocess.Popen(
                command, env=environment, stdout=terminal, stderr=terminal
            ) as run:
                os.close(terminal)
                os.read(screen, 1)
                signs.append(time.perf_counter() - start)
                with contextlib.suppress(OSError):  # at the end of the output
                    while os.read(screen, 4096):
                        pass
            os.close(screen)
            assert run.returncode == 0

        def bare_import():
            subprocess.run([sys.executable, "-c", "import lightning"], check=True)

        [[cold]] = in_turns([main_job], 1)
        warm, bare = paired(main_job, bare_import)
    return {
        "first line [s]": statistics.median(signs),
        "compiling [s]": cold - warm,
        "warm run [s]": warm,
        "beyond the import of Lightning [s]": warm - bare,
    }


CASES = (release, threads, reports, bonds, bandwidth, start_up)

if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)
    by_name = {case.__name__: case for case in CASES}
    for name in sys.argv[1:] or by_name:
        report(name, results := by_name[name]())
        for label, value in results.items():
            print(f"{name}: {label} = {value:.3g}", flush=True)
