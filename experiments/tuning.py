"""The search for each side's cheapest settings, behind python -m experiments.race --tune

A grid maps each setting to the values to try. Its last setting is a ladder from cheap to dear,
which is climbed until the accuracy is met, or until a rung takes much longer than the best settings
so far.
"""

import sys
import time
from dataclasses import dataclass
from itertools import product

import numpy as np

from experiments.timing import seconds

LONGEST = (
    5.0  # seconds: while nothing meets the accuracy, a ladder ends at a rung that takes longer
)
SLACK = 1.3  # the noise of a single timing


def shapes(*sizes):
    """From a width and a stride, and a bond where there is one."""
    return [dict(zip(("width", "stride", "bond"), size, strict=False)) for size in sizes]


def tolerances(accuracy):
    """The error of an energy is about the square of its gradient."""
    return [
        float(f"{accuracy**0.5 * factor:.0e}") for factor in (5, 3, 2, 1, 0.5, 0.3, 0.1, 0.03, 0.01)
    ]


def our_energy(accuracy, *pairs):
    return [{"shape": shapes(*pairs), "method": ["lbfgs"], "tol": tolerances(accuracy)}]


def our_quench(*pairs):
    return [
        {"shape": shapes(*pairs), "start_tol": [1e-2, 1e-3, 1e-4], "tol": [1e-2, 1e-3, 1e-4, 1e-5]}
    ]


def our_long_range(*pairs):
    return [{"shape": shapes(*pairs), "tol": [1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 1e-4]}]


def their_energy(bonds, starts, symmetry, margins=(1,), vectors=(4, 5, 6, 8, None)):
    sweeps = [1, 2, 3, 4, 5, 6, 8, 10, 12, 14, 16, 20, 25, 30, 40]
    steps = [5, 10, 20, 40, 80, 160]
    conserve, symmetric_start = symmetry
    dmrg = {"algorithm": ["dmrg"], "chi": bonds, "margin": margins}
    largest = {"chi": bonds[-1:], "start": starts[-1:]}
    return [
        dmrg | {"start": starts, "vectors": vectors, "sweeps": sweeps},
        dmrg
        | {
            "conserve": [conserve],
            "start": [symmetric_start],
            "vectors": vectors[1:2],
            "sweeps": sweeps,
        },
        {"algorithm": ["tebd"], **largest, "dt": [0.1, 0.3], "stages": [1, 2], "sweeps": steps},
        {"algorithm": ["vumps"], **largest, "sweeps": sweeps},
    ]


def their_quench(bonds, start_bonds, steps):
    trotter = [{"order": order, "substeps": substeps} for order, substeps in steps]
    plain = {"trotter": trotter, "start_chi": start_bonds, "sweeps": [1, 2], "vectors": [6]}
    variants = {
        "trotter": trotter[:1],
        "start_chi": start_bonds[-1:],
        "sweeps": [2],
        "vectors": [6],
    }
    return [
        plain | {"chi": bonds},
        variants | {"variant": [{"qr": True}, {"conserve": "parity"}], "chi": bonds},
    ]


def their_long_range(steps, mpo_bonds, bonds):
    trotter = [{"scheme": scheme, "substeps": substeps} for scheme, substeps in steps]
    effort = [{"sweeps": 1, "margin": 4}, {"sweeps": 1, "margin": 6}, {"sweeps": 2, "margin": 0}]
    return [
        {"trotter": trotter, "bond": mpo_bonds, "effort": effort, "chi": bonds},
        {"scheme": ["W II"], "substeps": [10], "sweeps": [2], "margin": [2], "chi": bonds},
    ]


PARITY, SZ = ("parity", "up"), ("Sz", "neel")

GRIDS = {
    "torchcps": {
        "critical": our_energy(1e-4, (9, 1), (10, 1), (10, 2), (12, 3), (1, 1, 4), (6, 1, 2)),
        "critical-fine": our_energy(1e-6, (1, 1, 10), (1, 1, 12), (1, 1, 16), (6, 1, 4), (4, 1, 8)),
        "gapped": our_energy(
            1e-12, (8, 1), (9, 1), (10, 1), (10, 2), (12, 3), (1, 1, 6), (5, 1, 2)
        ),
        "near-critical": our_energy(
            1e-12, (15, 1), (1, 1, 8), (8, 1, 2), (5, 1, 3), (6, 1, 3), (5, 1, 4), (3, 1, 6)
        ),
        "heisenberg": our_energy(
            1e-3, (1, 1, 12), (1, 1, 16), (8, 1, 2), (4, 1, 4), (5, 1, 4), (2, 1, 8), (3, 1, 8)
        ),
        "heisenberg-fine": our_energy(
            1e-4, (1, 1, 24), (1, 1, 28), (1, 1, 32), (2, 1, 16), (4, 1, 16), (6, 1, 8)
        ),
        "quench": our_quench((7, 1), (8, 1), (9, 1), (8, 2), (10, 2), (9, 3)),
        "quench-fine": our_quench((10, 1), (11, 1), (12, 1), (12, 2), (1, 1, 8), (4, 1, 3)),
        "long-range": our_long_range((9, 1), (10, 1), (11, 1), (12, 2), (12, 3), (6, 1, 2)),
        "long-range-strong": our_long_range(
            (1, 1, 24), (1, 1, 32), (4, 1, 16), (6, 1, 8), (8, 1, 6)
        ),
    },
    "tenpy": {
        "critical": their_energy([4, 5, 6], [0.1, 0.2, 0.3, 0.5], PARITY),
        "critical-fine": their_energy([12, 14, 16], [0.03, 0.05, 0.1], PARITY, vectors=(5, 6, 8)),
        "gapped": their_energy([5, 6], [0.9, 1.1, 1.3], PARITY),
        "near-critical": their_energy([7, 8, 9], [0.8, 1.0, 1.2], PARITY),
        "heisenberg": their_energy(
            [10, 12, 16], ["neel"], SZ, margins=(0, 1), vectors=(2, 3, 4, 6)
        ),
        "heisenberg-fine": their_energy(
            [22, 26, 32], ["neel"], SZ, margins=(0, 1), vectors=(2, 3, 4)
        ),
        "quench": their_quench([5, 6, 7, 8], [3, 4, 6], [(2, 1)]),
        "quench-fine": their_quench([8, 9, 10, 12], [5, 6], [(2, 3), (2, 2), ("4_opt", 1)]),
        "long-range": their_long_range(
            [(0.06, 1), ("gauss", 1), (0.04, 2)], [6, 8, 10], [12, 14, 16, 20]
        ),
        "long-range-strong": their_long_range(
            [(0.22, 6), (0.2, 7), ("4_opt", 3)], [9, 10], [20, 24, 28, 32]
        ),
    },
}


@dataclass
class Trial:
    settings: dict
    error: float
    seconds: float


def attempt(side, settings):
    began = time.process_time()
    result = side.run(**settings)
    took = time.process_time() - began
    return Trial(settings, float(side.error(result)), took)


def ladders(grid):
    """Lists of settings. A value that is a dict stands for several settings that go together."""

    def settings(values):
        merged = {}
        for name, value in zip(grid, values, strict=True):
            merged |= value if isinstance(value, dict) else {name: value}
        return merged

    *fixed, rungs = grid.values()
    return [[settings((*values, rung)) for rung in rungs] for values in product(*fixed)]


def tune(side, accuracy, grids, known=(), keep=3):
    """The fastest few trials that meet the accuracy, or else the closest.

    The `known` settings set the first pace.
    """
    met, missed = [], []
    for ladder in [[settings] for settings in known] + [
        ladder for grid in grids for ladder in ladders(grid)
    ]:
        for settings in ladder:
            try:
                trial = attempt(side, settings)
            except Exception as failure:  # too few sweeps can leave TeNPy a singular state
                print(f"skipped {settings}: {failure!r}", file=sys.stderr)
                continue
            if trial.error <= accuracy:
                met += [trial] * all(settings != other.settings for other in met)
                break
            missed.append(trial)
            if trial.seconds > min((SLACK * other.seconds for other in met), default=LONGEST):
                break
    if not met:
        return sorted(
            (trial for trial in missed if np.isfinite(trial.error)), key=lambda trial: trial.error
        )[:1]

    finalists = sorted(met, key=lambda trial: trial.seconds)[: 3 * keep]
    for trial in finalists:
        if trial.seconds < 0.5:
            trial.seconds = seconds(
                lambda t=trial: side.run(**t.settings), 0.2, clock=time.process_time
            )
    return sorted(finalists, key=lambda trial: trial.seconds)[:keep]
