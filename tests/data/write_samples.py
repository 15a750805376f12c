"""Write small unfinished runs in the formats of the installed torchcps.

    python -m tests.data.write_samples DIR

Run it once for each new format version. The samples of a released version are never written again.
"""

import signal
import sys
from pathlib import Path
from unittest import mock

import torchcps as tc
from torchcps.cli.main import main
from torchcps.runs.task import Task

GROUND = ["ground", "--model", "ising(h=1)", "--overlap", "1", "--max-steps", "400", "--method"]
QUENCH = ["quench", "--from", "ising(h=1.5)", "--model", "ising(h=0.1)", "--overlap", "2"]

# name: (the command, and the steps after which a signal stops it)
RUNS = {
    f"ground-{name}": ([*GROUND, name], 3) for name in ("lbfgs", "tdvp", "natural-gradient", "adam")
}
RUNS["quench"] = ([*QUENCH, "--time", "0.5", "--ground-tol", "1e-4", "--observe", "X,Sp"], 14)
RUNS["ground-vumps"] = (["ground", "--model", "ising(h=1)", "--width", "4", "--bond", "4"], 20)
RUNS["quench-bond"] = (
    [
        "quench",
        "--state",
        "+x",
        "--model",
        "-ZZ - X",
        "--width",
        "2",
        "--bond",
        "4",
        "--time",
        "0.5",
    ],
    8,
)
RUNS["ground-accuracy"] = (["ground", "--model", "ising(h=1)", "--accuracy", "1e-5"], 15)
RUNS["ground-unstable"] = (
    ["ground", "--model", "XX + YY + 0.5*(XY - YX) - 2.2*Z", "--accuracy", "3e-4"],
    130,
)
RUNS["quench-accuracy"] = (["quench", "--state", "+x", "--model", "-ZZ - X", "--time", "0.5"], 8)
CELL = "XX + YY + [1.3, -1.1, 1.4, -1.2, 1.1, -1.5, 1.2, -1.3]*Z"
RUNS["ground-cell"] = (["ground", "--model", CELL, "--accuracy", "1e-4"], 6)
RUNS["quench-cell"] = (
    ["quench", "--state", "neel", "--model", CELL, "--time", "0.1", "--observe", "Z@0"],
    3,
)
FINITE = ["--model", "-ZZ + 2*X + uniform(0, 1, seed)*Z", "--length", "13"]
RUNS["ground-finite"] = (["ground", *FINITE, "--accuracy", "1e-4"], 4)
RUNS["quench-finite"] = (["quench", *FINITE, "--state", "up", "--time", "0.2"], 2)
ELECTRONS = ["--model", "hubbard(U=6)", "--site", "electron"]
RUNS["ground-sectors"] = (["ground", *ELECTRONS, "--density", "N=1", "--accuracy", "1e-3"], 3)
RUNS["quench-sectors"] = (
    [
        "quench",
        "--model",
        "XX + YY",
        "--state",
        "neel",
        "--time",
        "0.3",
        "--symmetry",
        "Sz",
        "--observe",
        "Z@0",
    ],
    2,
)
PLANE = ["--lattice", "plane", "--model", "-ZZ - X", "--width", "2"]
RUNS["ground-plane"] = (["ground", *PLANE], 3)
RUNS["quench-plane"] = (["quench", *PLANE, "--state", "+x", "--time", "0.1", "--observe", "X"], 2)
RUNS["thermal"] = (["thermal", "--model", "-ZZ", "--lattice", "ladder(2)", "--betas", "0.1,0.3"], 3)
RUNS["quench-table"] = (
    [
        *("quench", "--state", "+x", "--model", "h*Z", "--overlap", "1", "--observe", "Y"),
        *("--time", "1", "--set", f"h={Path(__file__).with_name('pulse.csv')}"),
    ],
    3,
)


def write(folder, words, steps):
    step, taken = Task.step, []

    def counted(task):
        step(task)
        taken.append(None)
        if len(taken) == steps:
            signal.raise_signal(signal.SIGTERM)

    with mock.patch.object(Task, "step", counted):
        main([*words, "--out", str(folder)])
    for path in sorted(folder.rglob("*"), reverse=True):
        if path.name not in ("last.ckpt", "settings.yaml") and not path.match("pulse-*.csv"):
            path.rmdir() if path.is_dir() else path.unlink()


if __name__ == "__main__":
    found = tc.ground_state(
        tc.Hamiltonian("heisenberg() + heisenberg()**2/3", spin=1), width=1, bond=2
    )
    Path(sys.argv[1]).mkdir()
    found.state.save(Path(sys.argv[1], "state.pt"))
    tc.CPS.product("up,down,down", width=27, stride=27).save(Path(sys.argv[1], "cell.pt"))
    array = tc.Positions([[x % 7, x // 7] for x in range(14)])
    tc.CPS.product("up,down", lattice=array).save(Path(sys.argv[1], "finite.pt"))
    pair = tc.Hamiltonian("hubbard(U=3, mu=1.5)", site="electron", length=2)
    tc.ground_state(pair, symmetry="N,SU2").state.save(Path(sys.argv[1], "sectors.pt"))
    tc.PlaneCPS([0.0] * 16, [[1, 0], [0, 1j]]).save(Path(sys.argv[1], "plane.pt"))
    own = {"A": [[0, 1], [0, 0]]}
    tc.CPS.product("1,0", width=2, site=own, lattice="ladder(2)").save(Path(sys.argv[1], "site.pt"))
    for name, run in RUNS.items():
        write(Path(sys.argv[1], name), *run)
