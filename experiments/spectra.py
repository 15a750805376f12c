"""Excitations and thermal states against exact rings, and against TeNPy at equal accuracy:

OMP_NUM_THREADS=1 python -m experiments.spectra [rings] [band] [haldane] [thermal]

Each side tries its settings from the cheapest up, and the fastest that meets the accuracy counts.
"""

import itertools
import sys
import time
import warnings

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh
from tenpy.algorithms import plane_wave_excitation, purification, vumps
from tenpy.models.spins import SpinChain
from tenpy.networks.mps import MPS
from tenpy.networks.purification_mps import PurificationMPS
from tenpy.networks.uniform_mps import UniformMPS

import torchcps as tc
from experiments import ring, rival
from experiments.timing import paired, report

MOMENTA = np.linspace(0, np.pi, 7)
BETAS = np.array([0.5, 1, 2, 4])
HALDANE_GAP = 0.41048
ONE_SITE = {"bc_MPS": "infinite", "L": 1, "conserve": None}


def bound_states(sites):
    """The two lowest levels of −ZZ − X − 0.1 Z at momentum 0, which Lanczos keeps."""
    ups = sum(np.arange(2**sites) >> x & 1 for x in range(sites))
    diagonal = ring.coupling_energies(sites, 0, 1) - 0.1 * (sites - 2 * ups)
    size = len(diagonal)
    apply = LinearOperator(
        (size, size), lambda v: diagonal * v - ring.total_x(v, sites), dtype=float
    )
    values = np.sort(eigsh(apply, 3, which="SA", v0=np.ones(size), tol=1e-7)[0])
    return values[1:] - values[0]


def rings():
    found = tc.excitations(tc.ground_state("-ZZ - X - 0.1*Z", accuracy=1e-11), [0], count=2)
    print("torchcps", found.energies[0])
    print("TeNPy", their_levels(their_ising(1, 0.1), [0.0], 8, 60, 40, count=2))
    for sites in (16, 18, 20):
        print("ring of", sites, bound_states(sites), flush=True)


def their_levels(model, momenta, chi, sweeps, vectors, sum_tol=1e-8, count=1):
    """VUMPS with one site in its cell, from a random state, and then the plane waves.

    Its sums by GMRES take twice as long as the explicit ones.
    """
    np.random.seed(0)
    with rival.unchecked():
        sites = model.lat.mps_sites()
        psi = MPS.from_desired_bond_dimension(sites, chi, bc="infinite", unit_cell_width=len(sites))
        engine = vumps.SingleSiteVUMPSEngine(psi, model, {})
        for _ in range(sweeps):
            engine.sweep()
        uniform = UniformMPS.from_MPS(engine.psi.to_MPS(check_overlap=False))
        options = {"lanczos_params": {"N_max": vectors}, "sum_tol": sum_tol}
        waves = plane_wave_excitation.PlaneWaveExcitationEngine(uniform, model, options)
        return np.array([waves.run(q, num_ev=count)[0] for q in momenta]).real.ravel()


def their_ising(h, longitudinal=0.0):
    options = {"S": 0.5, "Jx": 0.0, "Jy": 0.0, "Jz": -4.0, "hx": 2 * h, "hz": 2 * longitudinal}
    return SpinChain(ONE_SITE | options)


def band():
    exact = 2 * np.sqrt(3.25 - 3 * np.cos(MOMENTA))
    model, chain = tc.Hamiltonian("ising(h=1.5)"), their_ising(1.5)

    def ours(accuracy):
        return tc.excitations(tc.ground_state(model, accuracy=accuracy), MOMENTA).energies[:, 0]

    def theirs(*settings):
        return their_levels(chain, MOMENTA, *settings)

    grid = itertools.product((5, 6), (5,), (8, 9, 10), (3e-7, 1e-7))
    return exact, 1e-6, (ours, [(1e-4,), (1e-6,), (1e-9,)]), (theirs, list(grid))


def haldane():
    model = tc.Hamiltonian("heisenberg()", spin=1)
    chain = SpinChain(ONE_SITE | {"S": 1})

    def ours(accuracy):
        return tc.excitations(tc.ground_state(model, accuracy=accuracy), [np.pi]).energies[0]

    def theirs(*settings):
        return their_levels(chain, [np.pi], *settings)

    grid = itertools.product((18, 22, 24), (5, 8), (15,), (1e-4, 3e-5))
    return HALDANE_GAP, 1e-4, (ours, [(1e-3,), (2e-4,), (1e-5,)]), (theirs, list(grid))


def thermal():
    half_energies = 2 * np.sin((np.arange(2000) + 0.5) * np.pi / 4000)
    exact = -(half_energies * np.tanh(BETAS[:, None] * half_energies)).mean(1)
    model = tc.Hamiltonian("ising(h=1)")

    def ours(bond, tol):
        return tc.thermal(model, BETAS, width=1, bond=bond, tol=tol)["energy"]

    def theirs(chi, order, steps):
        """Steps in each ¼ of imaginary time. A report needs the canonical form restored."""
        chain, energies = rival.ising(1.0), []
        with rival.unchecked():
            sites = chain.lat.mps_sites()
            psi = PurificationMPS.from_infiniteT(sites, bc="infinite", unit_cell_width=2)
            engine = purification.PurificationTEBD(psi, chain, rival.truncation(chi))
            engine.calc_U(order, 0.25 / steps, type_evo="imag")
            for quarters in (1, 1, 2, 4):
                engine.evolve(quarters * steps, 0.25 / steps)
                psi.canonical_form()
                energies.append(np.mean(chain.bond_energies(psi)).real)
        return np.array(energies)

    grid = [
        (chi, *scheme)
        for chi in (8, 12, 16)
        for scheme in (("4_opt", 1), ("4_opt", 2), (4, 2), (4, 4), (2, 64))
    ]
    return (
        exact,
        1e-5,
        (ours, list(itertools.product((10, 12), (3e-7, 1e-7, 1e-8)))),
        (theirs, grid),
    )


def fastest(function, grid, exact, accuracy):
    trials = []
    function(*grid[0])  # to warm up
    for settings in grid:
        start = time.process_time()
        error = np.abs(function(*settings) - exact).max()
        trials.append((max(error, accuracy), time.process_time() - start, error, settings))
        print("   ", settings, f"error {error:.1e} in {trials[-1][1]:.2f} s", flush=True)
        if sum(trial[0] <= accuracy for trial in trials) >= 3:
            break
    return min(trials)[2:]


def race(name, exact, accuracy, *sides):
    chosen = [fastest(function, grid, exact, accuracy) for function, grid in sides]
    runs = [
        lambda f=function, s=settings: f(*s)
        for (function, _), (_, settings) in zip(sides, chosen, strict=True)
    ]
    ours, theirs = paired(*runs, rounds=3)
    print(f"{name}: torchcps {ours:.3g} s, TeNPy {theirs:.3g} s: {theirs / ours:.2g}", *chosen)
    report(f"spectra-{name}", {"torchcps": ours, "tenpy": theirs, "chosen": repr(chosen)})


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    races = {"band": band, "haldane": haldane, "thermal": thermal}
    for name in sys.argv[1:] or ["rings", *races]:
        rings() if name == "rings" else race(name, *races[name]())
