"""Symmetries: races against TeNPy with its charges and against block2, memory, and threads.

OMP_NUM_THREADS=1 python -m experiments.symmetries [NAME ...]

`block2` needs a Python that has it, named by BLOCK2_PYTHON, since its MKL does not go with torch's.
Each side runs in a process of its own, which begins with the same imports and empty caches.
"""

import cProfile
import itertools
import json
import multiprocessing
import os
import pstats
import resource
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import j0
from tenpy.algorithms import dmrg, tebd
from tenpy.models.hubbard import FermiHubbardModel
from tenpy.models.spins import SpinChain, SpinModel
from tenpy.networks.mps import MPS

import torchcps as tc
from experiments import rival
from experiments.coverage.fermions import lieb_wu
from experiments.timing import report
from torchcps.algorithms.ground.options import SearchOptions
from torchcps.algorithms.ground.outcome import new_search

HEISENBERG, XXZ, CYLINDER = "SxSx + SySy + SzSz", "SxSx + SySy + 0.5*SzSz", "square(6, cylinder)"
CHAIN = {"bc_MPS": "infinite", "L": 2}
AROUND = {"lattice": "Square", "bc_y": "cylinder", "Ly": 6, "conserve": "Sz"}
NEEL, CHECKERBOARD = ["up", "down"], ["up", "down"] * 3 + ["down", "up"] * 3
# The factor of χ and the sweeps at each value.
LONG, SHORT = [(2, 40), (2**0.5, 30)], [(2, 1), (2**0.5, 1)]
TIMES = np.arange(1.0, 13.0)


class Race(NamedTuple):
    """TeNPy is stopped at `patience` times our time. The `exact` energy is else extrapolated."""

    ours: tuple
    options: dict
    theirs: tuple
    pattern: list
    schedules: list
    patience: float
    exact: float | None = None


def _open(accuracy, patience):
    theirs = SpinModel, AROUND | {"Lx": 8, "bc_MPS": "finite", "bc_x": "open"}
    ours = HEISENBERG, {"lattice": CYLINDER, "length": 8}
    return Race(
        ours, {"accuracy": accuracy}, theirs, CHECKERBOARD * 4, SHORT[:1], patience, -0.6491747
    )


DOPED = ["up", "down", "down", "up", "up", "down", "down", "empty"]
RACES = {
    "chain": Race(
        (HEISENBERG, {}),
        {"accuracy": 5e-7},
        (SpinModel, CHAIN | {"conserve": "Sz"}),
        NEEL,
        LONG,
        12,
        0.25 - np.log(2),
    ),
    "hubbard": Race(
        ("hubbard(U=4)", {"site": "electron"}),
        {"accuracy": 1e-5, "density": {"N": 1}},
        (FermiHubbardModel, CHAIN | {"U": 4.0}),
        NEEL,
        LONG,
        12,
        lieb_wu(4),
    ),
    "xxz": Race(
        (XXZ, {"lattice": CYLINDER}),
        {"accuracy": 3e-4},
        (SpinModel, AROUND | {"bc_MPS": "infinite", "Lx": 2, "Jz": 0.5}),
        CHECKERBOARD,
        SHORT,
        6,
    ),
    "open": _open(1e-5, 8),
    "open-fine": _open(2e-6, 18),
    "cylinder": Race(
        (HEISENBERG, {"lattice": CYLINDER}),
        {"accuracy": 1e-4},
        (SpinModel, AROUND | {"bc_MPS": "infinite", "Lx": 2}),
        CHECKERBOARD,
        SHORT[:1],
        12,
    ),
    "ladder": Race(
        ("hubbard(U=8)", {"site": "electron", "lattice": "ladder(2)"}),
        {"accuracy": 5e-4, "density": {"N": 7 / 8}},
        (FermiHubbardModel, {"bc_MPS": "infinite", "lattice": "Ladder", "L": 8, "U": 8.0}),
        DOPED + [{"up": "down", "down": "up"}.get(one, one) for one in DOPED],
        SHORT[:1],
        8,
    ),
    "haldane": Race(
        (HEISENBERG, {"spin": 1}),
        {"accuracy": 1e-9},
        (SpinModel, CHAIN | {"S": 1, "conserve": "Sz"}),
        NEEL,
        [(2, 4), (2, 8)],
        20,
        -1.401484038971,
    ),
}


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10


def apart(function, *arguments):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply(function, arguments)


def our_search(race):
    (text, system), before, start = race.ours, peak(), time.perf_counter()
    found = tc.ground_state(tc.Hamiltonian(text, **system), **race.options)
    seconds, added, limit = time.perf_counter() - start, peak() - before, found.extrapolate()
    exact = race.exact or limit.energy
    errors = np.log(np.maximum(limit.energies - exact, 1e-15))[::-1]
    enough = np.exp(np.interp(np.log(found.accuracy), errors, np.log(limit.bonds)[::-1]))
    energies = {"energy": found.energy, "bar": found.energy_error, "error": found.energy - exact}
    sizes = {"symmetry": found.symmetry, "bond": found.state.bond, "enough": round(enough)}
    return {"seconds": seconds, "MiB": added} | energies | sizes


def their_search(race, energy, bond, schedule, limit):
    """Two-site DMRG with four Lanczos steps. It is told the bond, and measured off the clock."""
    (kind, options), (factor, sweeps), before = race.theirs, schedule, peak()
    model = kind(dict(options))
    lattice = model.lat
    psi = MPS.from_product_state(
        lattice.mps_sites(), race.pattern, lattice.bc_MPS, unit_cell_width=lattice.Ls[0]
    )
    options = rival.truncation(8) | rival.lanczos(4) | {"mixer": False, "combine": True}
    bare = None if psi.finite else {"init_env_data": {"start_env_sites": 12}}
    engine = dmrg.TwoSiteDMRGEngine(psi, model, options | {"start_env": 0}, resume_data=bare)
    rising = [round(bond / factor**n) for n in range(20, 0, -1) if bond / factor**n >= 8]
    spent, added = 0.0, None
    for chi in itertools.chain(rising, (round(bond * 1.05**n) for n in itertools.count())):
        engine.trunc_params["chi_max"] = chi
        if spent * (2 if sweeps == 1 else 1) > limit and chi < bond:  # the next sweep takes longer
            return {
                "seconds": spent,
                "bond": max(psi.chi),
                "has_arrived": False,
                "MiB": peak() - before,
            }
        start = time.perf_counter()
        with rival.unchecked():
            for _ in range(sweeps):
                engine.sweep()
        spent += time.perf_counter() - start
        if chi < bond:
            continue
        added, copy = added or peak() - before, psi.copy()
        if not psi.finite:
            copy.canonical_form()
        reached = model.H_MPO.expectation_value(copy).real / (psi.L if psi.finite else 1)
        if reached <= energy or spent > limit:
            return {
                "seconds": spent,
                "bond": chi,
                "has_arrived": bool(reached <= energy),
                "MiB": added,
                "above": reached - energy,
            }


def race(name):
    """TeNPy runs to our energy, and again only to the accuracy that we were asked for."""
    own = RACES[name]
    ours = apart(our_search, own)
    aims = {
        "as low": (ours["energy"], ours["bond"]),
        "within": (ours["energy"] - ours["error"] + own.options["accuracy"], ours["enough"]),
    }
    theirs = {}
    for aim, (energy, bond) in aims.items():
        runs = [
            apart(their_search, own, energy, bond, one, own.patience * ours["seconds"])
            for one in own.schedules
        ]
        best = min(runs, key=lambda run: (not run["has_arrived"], run["seconds"]))
        theirs[aim] = best | {"ratio": best["seconds"] / ours["seconds"]}
    return {"ours": ours, "tenpy": theirs}


def our_quench():
    start = time.perf_counter()
    path = tc.evolve("neel", "SxSx + SySy", TIMES, ["Z@0"], accuracy=1e-3)
    error = np.abs(path["Z@0"] - j0(2 * TIMES)).max()
    return {
        "seconds": time.perf_counter() - start,
        "error": error,
        "bar": path.errors["Z@0"].max(),
        "bond": path.state.bond,
    }


def their_quench(chi, step, order, by_qr):
    model = SpinChain(CHAIN | {"Jz": 0.0, "conserve": "Sz"})
    psi, values = rival.initial(model, "neel"), []
    options = {"dt": step, "order": order, "N_steps": round(1 / step), "max_trunc_err": 1.0}
    options |= {"trunc_params": {"chi_max": chi, "svd_min": 1e-6, "trunc_cut": None}}
    options |= (
        {"compute_err": False, "cbe_expand": 0.1, "cbe_min_block_increase": 4} if by_qr else {}
    )
    engine, start = (
        (tebd.QRBasedTEBDEngine if by_qr else tebd.TEBDEngine)(psi, model, options),
        time.perf_counter(),
    )
    with rival.unchecked():
        for _ in TIMES:
            engine.run()
            values.append(2 * psi.expectation_value("Sz", [0])[0])
    error = np.abs(np.array(values) - j0(2 * TIMES)).max()
    return {
        "seconds": time.perf_counter() - start,
        "error": error,
        "settings": (chi, step, order, by_qr),
    }


def quench():
    settings = [
        (448, 0.5, 4, False),
        (512, 1.0, "4_opt", False),
        (512, 1.0, "4_opt", True),
        (850, 0.5, "4_opt", False),
    ]
    return {"ours": apart(our_quench), "tenpy": [apart(their_quench, *one) for one in settings]}


def against_block2():
    ours = apart(our_search, RACES["open-fine"])
    script = Path(__file__).with_name("block2_cylinder.py")
    runs = [
        json.loads(
            subprocess.check_output(
                [os.environ["BLOCK2_PYTHON"], script, *map(str, one)], text=True
            ).splitlines()[-1]
        )
        for one in ((310, 1e-6, 4000), (310, 1e-7, 4), (230, 1e-7, 4))
    ]
    return {"ours": ours, "block2": runs}


def seconds_in_products(name):
    """The profiler slows only the Python around them."""
    profile = cProfile.Profile()
    profile.runcall(our_search, RACES[name])
    spent = {
        (Path(file).name, function): row[2]
        for (file, _, function), row in pstats.Stats(profile).stats.items()
    }
    is_product = [
        ("products.py", "job"),
        ("contractions.py", "<lambda>"),
        ("tensors.py", "gram"),
        ("~", "<built-in method _operator.matmul>"),
    ]
    return sum(spent.get(one, 0.0) for one in is_product)


def sweep_on(threads):
    """One at χ = 1024, with its variance."""
    torch.set_num_threads(threads)
    model = tc.Hamiltonian(XXZ, lattice=CYLINDER, length=5)
    search = new_search(
        model, SearchOptions(density={"Sz": 0}, bond=1024, accuracy=1e-12, budget=1e3)
    )
    while search.strategy.move.layout is None or search.strategy.move.layout.bond < 1024:
        search.step()
    start = time.perf_counter()
    search.step()
    return time.perf_counter() - start


WORK = {name: lambda name=name: race(name) for name in RACES} | {
    "quench": quench,
    "block2": against_block2,
    "products": lambda: {
        name: apart(seconds_in_products, name) / apart(our_search, RACES[name])["seconds"]
        for name in ("xxz", "open")
    },
    "threads": lambda: [apart(sweep_on, threads) for threads in (1, 2)],
}

if __name__ == "__main__":
    tc.ground_state("xxz(delta=0.5)", symmetry="Sz", accuracy=1e-2)  # imports and compiles
    results = {}
    for name in sys.argv[1:] or WORK:
        results[name] = WORK[name]()
        print(name, json.dumps(results[name]), flush=True)
    report("symmetries", results)
