"""The infinite plane: races, the solver's iterations, the error bars, and the Ising picture.

OMP_NUM_THREADS=1 python -m experiments.plane [NAME ...]

`acetn` needs that package. `prototype` needs PLANE_PROTOTYPE, the path of a plain script that takes
SIDE BOND FIELD and then ROUNDS, or `quench` END STEP, and prints a line after each round or step.
"""

import contextlib
import io
import json
import os
import re
import resource
import runpy
import sys
import time
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import torch

import torchcps as tc
from experiments.timing import report, timed
from torchcps.plots.figures import panels, save

HEISENBERG = "SxSx + SySy + SzSz"
CRITICAL_FIELD = 3.04438
PICTURE = Path(__file__).parents[1] / "docs" / "images" / "plane.png"

# The model, its name for the prototype, the side, and the energy to reach with its last digit.
ENERGIES = [
    ("-ZZ - 3*X", "3", 2, -3.1925165),
    ("-ZZ - 3*X", "3", 3, -3.1945835),
    ("-ZZ - 3*X", "3", 4, -3.1947065),
    ("-ZZ - 5*X", "5", 3, -5.1041795),
    (HEISENBERG, "j0", 3, -0.664645),
    ("j1j2(J2=0.5)", "j0.5", 3, -0.481525),
]
# Czarnik, Dziarmaga and Corboz, 2019
IPEPS = {0.1: 0.9227, 0.2: 0.7210, 0.3: 0.4691, 0.4: 0.2476, 0.6: 0.0457}
QUENCH = f"-ZZ - {CRITICAL_FIELD / 10}*X"


def plane(text):
    return tc.Hamiltonian(text, lattice="plane")


def prototype_lines(words, is_enough):
    """What it prints, with the seconds since its start."""
    lines, start = [], time.perf_counter()

    def noted(line, **_):
        lines.append((line, time.perf_counter() - start))
        if is_enough(line):
            raise SystemExit

    with mock.patch.object(sys, "argv", ["", *map(str, words)]), contextlib.suppress(SystemExit):
        runpy.run_path(os.environ["PLANE_PROTOTYPE"], {"print": noted})
    torch.set_default_dtype(torch.float32)
    return lines


def number(name, line):
    return float(re.search(rf"\b{name} (\S+)", line)[1])


def against_the_prototype():
    """It takes the least bond and the fewest rounds that reach the energy."""
    rows = []
    for text, name, side, energy in ENERGIES:
        found, seconds = timed(tc.ground_state, plane(text), width=side)
        for bond in (2, 3, 4):
            lines = prototype_lines(
                (side, bond, name, 4), lambda line, aim=energy: number("E", line) <= aim
            )
            if has_arrived := number("E", lines[-1][0]) <= energy:
                break
        rows.append(
            (text, side, found.energy, found.energy_error, seconds, bond, has_arrived, lines[-1][1])
        )
    return rows


def quench():
    path, seconds = timed(tc.evolve, "+x", plane(QUENCH), list(IPEPS), ["X"])
    ours = {"seconds": seconds, "error": np.abs(path["X"] - list(IPEPS.values())).max()}
    ours |= {"GiB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20}
    if "PLANE_PROTOTYPE" not in os.environ:
        return ours
    lines = prototype_lines((3, 2, CRITICAL_FIELD / 10, "quench", 0.6, 0.1), lambda line: False)
    values = {number("t", line): number("X", line) for line, _ in lines}
    error = max(abs(values[t] - x) for t, x in IPEPS.items())
    return {"ours": ours, "prototype": {"seconds": lines[-1][1], "error": error}}


def iterations():
    """For each TDVP vector, with Kikuchi's preconditioner and with the diagonal alone."""
    starts = {"+x": "+x", "ground state": tc.ground_state(plane("-ZZ - 2.5*X"))}
    rows = []
    for name, side, end in (("+x", 3, 0.5), ("ground state", 3, 0.03), ("ground state", 4, 0.03)):
        for precondition in (True, False):
            options = {"width": side, "precondition": precondition}
            path, seconds = timed(tc.evolve, starts[name], plane(QUENCH), [end], ["X"], **options)
            rows.append(
                (
                    name,
                    side,
                    precondition,
                    path["solver_iterations"][-1] / path.evaluations,
                    seconds,
                    path["X"][-1],
                )
            )
    return rows


def methods():
    rows = []
    for text, side in ((HEISENBERG, 3), ("-ZZ - 3*X", 3), ("-ZZ - 3*X", 4)):
        for method in ("natural-gradient", "lbfgs"):
            found, seconds = timed(tc.ground_state, plane(text), width=side, method=method)
            rows.append((text, side, method, found.energy, found.evaluations, seconds))
    return rows


def full_update(model, bond, chi, step, energy, patience):
    """It is measured off the clock. Its step is halved whenever its energy has settled."""
    from acetn.ipeps import Ipeps

    sizes = {"nx": 2, "ny": 2, "dims": {"phys": 2, "bond": bond, "chi": chi}}
    quiet = {"disable_progressbar": True}
    with contextlib.redirect_stdout(io.StringIO()):
        state = Ipeps(
            {
                "device": "cpu",
                "TN": sizes,
                "model": model,
                "ctmrg": quiet | {"steps": 4},
                "evolution": quiet,
            }
        )
    spent, energies = 0.0, [0.0]
    with contextlib.redirect_stdout(io.StringIO()):
        while spent < patience and energies[-1] > energy and step > 2e-3:
            spent += timed(state.evolve, dtau=step, steps=8)[1]
            energies.append(float(state.measure()["Energy"]))
            step /= 2 if energies[-2] - energies[-1] < (energies[-1] - energy) / 20 else 1
    return {
        "bond": bond,
        "chi": chi,
        "seconds": spent,
        "energy": min(energies),
        "has_arrived": energies[-1] <= energy,
    }


def against_acetn():
    ising = {"name": "ising", "params": {"jz": 1.0, "hx": 3.0}}
    heisenberg = {"name": "heisenberg", "params": {"J": 1.0}}
    rows = []
    for text, model, step in (("-ZZ - 3*X", ising, 0.04), (HEISENBERG, heisenberg, 0.2)):
        found, seconds = timed(tc.ground_state, plane(text))
        theirs = [full_update(model, *sizes, step, found.energy, 40) for sizes in ((2, 8), (3, 12))]
        rows.append((text, found.energy, seconds, theirs))
    return rows


def random_model(rng):
    """Gapped, mostly, so that a cylinder tells the truth."""
    a, b, c, d = rng.uniform(-1, 1, 4).round(2)
    field = rng.choice([rng.uniform(0.5, 2), rng.uniform(4, 6)]).round(2)
    return rng.choice(
        [
            f"{a:+}*ZZ {0.4 * b:+g}*XX {0.4 * c:+g}*YY - {field}*X {d:+}*Z",
            f"{np.sign(a):+}*ZZ {0.3 * b:+}*(Z*Z[1,1] + Z*Z[1,-1]) - {field}*X {0.3 * c:+}*Z",
            f"{2 + a:+}*ZZ + XX + {b}*YY + [{c}, {d}]*X",
        ]
    )


def on_a_checkerboard(text):
    """A cylinder's list runs through the sites of one column after the other."""

    def two_columns(pair):
        a, b = pair.groups()
        return "[" + ", ".join([a, b] * 3 + [b, a] * 3) + "]*"

    return re.sub(r"\[(\S+), (\S+)\]\*", two_columns, text)


def error_bars(seed=8, cases=18):
    """Against a cylinder of 6, whose own size and bond leave it a little off too."""
    rng, rows = np.random.default_rng(seed), []
    for case in range(cases):
        text, names = str(random_model(rng)), ["X", "ZZ"]
        cylinder = tc.Hamiltonian(on_a_checkerboard(text), lattice="square(6, cylinder)")
        if case % 3:
            ours, truth = (
                tc.ground_state(plane(text)),
                tc.ground_state(cylinder, accuracy=1e-5, budget=15),
            )
            values = [
                (one.energy, *(one.expect(name).item() for name in names)) for one in (ours, truth)
            ]
            bars = [(one.energy_error, *map(one.error, names)) for one in (ours, truth)]
        else:
            end = 1.5 / sum(abs(x).max() for x in plane(text).terms_at().values())
            start = rng.choice(["up", "+y", "checkerboard"])
            ours, truth = (
                tc.evolve(start, plane(text), [end], names),
                tc.evolve(start, cylinder, [end], names, budget=15),
            )
            values = [[one[name][0] for name in names] for one in (ours, truth)]
            bars = [[one.errors[name][0] for name in names] for one in (ours, truth)]
        rows.append((text, np.abs(np.subtract(*values)).tolist(), *map(list, bars), ours.warnings))
        print(*rows[-1], file=sys.stderr, flush=True)
    apart, ours, theirs = (np.concatenate([row[n] for row in rows]) for n in (1, 2, 3))
    summary = {"values": len(apart), "covered": int(np.sum(apart <= ours + theirs))}
    return summary | {"by our bar alone": int(np.sum(apart <= ours)), "cases": rows}


def magnetisation():
    """A plaquette's transition is of mean-field kind, so m² falls to zero along a line."""
    fields = [0.5, 1.25, 2, 2.5, 2.8, 3, 3.05, 3.1, 3.15, 3.2, 3.3, 3.4, 3.6]
    points = tc.scan("-ZZ - h*X", {"width": [2, 3, 4], "h": fields}, lattice="plane", observe="Z")
    figure, (ax,) = panels(1)
    critical = {}
    for side in (2, 3, 4):
        order = np.array([abs(one["observables"]["Z"]) for one in points if one["width"] == side])
        last = np.flatnonzero(order > 0.12)[-2:]
        critical[side] = float(np.polyfit(order[last] ** 2, np.array(fields)[last], 1)[1])
        place = np.searchsorted(fields, critical[side])
        curve = np.insert(fields, place, critical[side]), np.insert(order, place, 0)
        ax.plot(*curve, ".-", label=f"side {side}: {critical[side]:.2f}")
    ax.axvline(CRITICAL_FIELD, color="k", linestyle=":", label=f"known: {CRITICAL_FIELD}")
    ax.set(xlabel="h", ylabel="|⟨Z⟩|")
    save(figure, PICTURE, "−ZZ − hX on the infinite plane, with each side's critical field")
    return critical


WORK = {
    "quench": quench,
    "prototype": against_the_prototype,
    "iterations": iterations,
    "methods": methods,
    "acetn": against_acetn,
    "bars": error_bars,
    "picture": magnetisation,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)
    tc.ground_state(plane("-ZZ - X"), width=2)  # imports
    results = {}
    for name in sys.argv[1:] or WORK:
        results[name] = WORK[name]()
        print(name, json.dumps(results[name]), flush=True)
    report("plane", results)
