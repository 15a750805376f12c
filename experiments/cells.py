"""Long cells: races against TeNPy without charges, far couplings, and how the cost scales.

OMP_NUM_THREADS=1 python -m experiments.cells [fields] [heisenberg] [ising] [range] [length] [rate]
"""

import itertools
import sys
import time
import tracemalloc

import numpy as np
import torch
from tenpy.algorithms import dmrg
from tenpy.models.spins import SpinModel
from tenpy.models.tf_ising import TFIModel
from tenpy.networks.mps import MPS

import torchcps as tc
from experiments import rival
from experiments.timing import paired, report
from torchcps.engines.cells import contractions
from torchcps.engines.cells.environments import right_environments
from torchcps.engines.cells.sweep import Sweep
from torchcps.engines.environment.cell import CellEnvironment
from torchcps.engines.mpo import Compressor
from torchcps.models.frame import Frame
from torchcps.models.layout import Layout

FIELDS = np.random.default_rng(0).uniform(-0.5, 0.5, 24)
INFINITE = {"bc_MPS": "infinite", "conserve": None}
CYLINDER = INFINITE | {"lattice": "Square", "bc_y": "cylinder"}
SCHEDULES = [(2.0, 1), (2.0, 2), (2**0.5, 1)]  # the factor of χ, and the sweeps at each value
PATIENCE = 1.5  # a schedule is given up at this multiple of the best one's time

RACES = {
    "fields": (
        lambda: tc.Hamiltonian("XX + YY + h*Z", h=FIELDS),
        1e-6,
        lambda: SpinModel(INFINITE | {"L": 24, "Jx": 4.0, "Jy": 4.0, "Jz": 0.0, "hz": -2 * FIELDS}),
        ["up", "down"] * 12,
    ),
    "heisenberg": (
        lambda: tc.Hamiltonian("SxSx + SySy + SzSz", lattice="square(6, cylinder)"),
        3e-3,
        lambda: SpinModel(CYLINDER | {"Lx": 2, "Ly": 6}),
        ["up", "down"] * 3 + ["down", "up"] * 3,
    ),
    "ising": (
        lambda: tc.Hamiltonian("-ZZ - 5*X", lattice="square(12, cylinder)"),
        1e-3,
        lambda: TFIModel(CYLINDER | {"Lx": 1, "Ly": 12, "J": 1.0, "g": 5.0}),
        [np.array([0.99, 0.1]) / np.hypot(0.99, 0.1)] * 12,
    ),
}


def true_energy(model, psi):
    """That of the uniform state, which is a bound as ours is. It is measured off the clock."""
    copy = psi.copy()
    copy.canonical_form()
    return float(np.real(model.H_MPO.expectation_value(copy)))


def tenpy_time(model, pattern, energy, bond, schedule, limit):
    """Two-site iDMRG with four Lanczos steps, until its energy is as low as this one."""
    factor, sweeps = schedule
    psi = MPS.from_product_state(
        model.lat.mps_sites(), pattern, bc="infinite", unit_cell_width=model.lat.Ls[0]
    )
    options = rival.truncation(8) | rival.lanczos(4) | {"mixer": False, "combine": True}
    bare = {"init_env_data": {"start_env_sites": 12}}
    engine = dmrg.TwoSiteDMRGEngine(psi, model, options | {"start_env": 0}, resume_data=bare)
    # It is told the bond that we needed, and goes beyond that only if it must.
    rising = [round(bond / factor**n) for n in range(20, -1, -1) if bond / factor**n >= 8]
    beyond = (round(bond * 1.1**n) for n in itertools.count())
    spent = 0.0
    for chi in itertools.chain((chi for chi in rising for _ in range(sweeps)), beyond):
        engine.trunc_params["chi_max"] = chi
        start = time.perf_counter()
        with rival.unchecked():
            engine.sweep()
        spent += time.perf_counter() - start
        if spent > limit:
            return float("inf"), chi
        if chi >= bond and true_energy(model, psi) <= energy:
            return spent, chi


def race(name):
    hamiltonian, accuracy, model, pattern = RACES[name]
    hamiltonian, model = hamiltonian(), model()
    start = time.perf_counter()
    found = tc.ground_state(hamiltonian, accuracy=accuracy, symmetry="none")
    ours, best = time.perf_counter() - start, (300.0, None, None)
    for schedule in SCHEDULES:
        arguments = model, pattern, found.energy, found.state.bond, schedule, PATIENCE * best[0]
        best = min(best, (*tenpy_time(*arguments), schedule), key=lambda run: run[0])
    energy = {"energy": found.energy, "error": found.energy_error, "bond": found.state.bond}
    return energy | {"seconds": ours, "tenpy": best, "ratio": best[0] / ours}


def far_couplings():
    def search(reach):
        return lambda: tc.ground_state(
            f"power_law_ising(h=3, alpha=2, range={reach})", accuracy=1e-6
        )

    return {reach: paired(search(10), search(reach), rounds=3) for reach in (1000, "inf")}


def one_sweep(sites, bond=32):
    """A function that makes it, and its peak bytes."""
    terms = tc.Hamiltonian("XX + YY + h*Z", h=np.linspace(-1, 1, sites)).terms_at()
    layout, mpo = Layout(1, 1).with_cuts([bond] * sites), Compressor(terms, Frame()).mpo()
    noise = torch.randn(layout.size, dtype=torch.float64, generator=torch.manual_seed(0))
    correlator = CellEnvironment.normalise(layout, noise)

    def sweep():
        state = CellEnvironment.solved(layout, correlator)
        Sweep()(state, mpo, right_environments(state, mpo).by_site)

    tracemalloc.start()
    sweep()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return sweep, peak


def by_length():
    sweeps, peaks = zip(*map(one_sweep, (24, 240)), strict=True)
    return {"seconds": paired(*sweeps, rounds=21), "bytes": peaks}


def share_of_the_product_rate(bond=256, channels=20):
    """Of H on a centre, counting only its two products with the environments."""
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(2, bond, channels, bond))
    layer, centre = rng.normal(size=(2 * channels,) * 2), rng.normal(size=(bond, 2, bond))
    square = rng.normal(size=(1024, 1024))
    applied, product = paired(
        lambda: contractions.applied(left, layer, right, centre), lambda: square @ square, 11
    )
    return (8 * channels * bond**3 / applied) / (2 * 1024**3 / product)


WORK = {name: lambda name=name: race(name) for name in RACES} | {
    "range": far_couplings,
    "length": by_length,
    "rate": lambda: {channels: share_of_the_product_rate(256, channels) for channels in (5, 20)},
}

if __name__ == "__main__":
    tc.ground_state("power_law_ising(h=3, alpha=2, range=4)", accuracy=1e-3)  # compiles
    results = {}
    for name in sys.argv[1:] or WORK:
        results[name] = WORK[name]()
        print(name, results[name], flush=True)
    report("cells", results)
