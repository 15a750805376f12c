"""Finite systems: races against emu-mps and TeNPy, and how the cost scales with the length.

OMP_NUM_THREADS=1 python -m experiments.finite [ground] [quench] [length] [atoms] [large]

The last two need `pip install emu-mps`, and take a quarter of an hour each.
"""

import itertools
import logging
import resource
import sys
import tracemalloc

import numpy as np
import pulser
from pulser.backend import EmulationConfig, Occupation
from tenpy.algorithms import dmrg, tebd
from tenpy.models.spins import SpinChain
from tenpy.networks.mps import MPS

import torchcps as tc
from experiments import rival
from experiments.timing import report, timed

HEISENBERG = "SxSx + SySy + SzSz"
TIMES = np.arange(1, 9) / 2
RAMPS = [(8, 16, 24, 0.66), (8, 16, 0.33, 0.66)]  # bonds, and shares of the last one


def their_chain():
    model = SpinChain({"L": 100, "bc_MPS": "finite", "conserve": None})
    sites = model.lat.mps_sites()
    return model, MPS.from_product_state(sites, ["up", "down"] * 50, unit_cell_width=100)


def their_sweeps(ramp, bond, energy):
    """Two-site DMRG with four Lanczos steps. Its energy is measured off the clock."""
    model, psi = their_chain()
    options = rival.truncation(8) | rival.lanczos(4) | {"mixer": False, "combine": True}
    engine, spent = dmrg.TwoSiteDMRGEngine(psi, model, options), 0.0
    rising = [one if one > 1 else round(one * bond) for one in ramp]
    for chi in itertools.chain(rising, (round(bond * 1.05**n) for n in itertools.count())):
        engine.trunc_params["chi_max"] = chi
        with rival.unchecked():
            spent += timed(engine.sweep)[1]
        if model.H_MPO.expectation_value(psi) <= energy:
            return spent, chi


def ground(symmetry):
    """TeNPy is told the least bond that reaches each of the two energies."""
    found, seconds = timed(
        tc.ground_state, tc.Hamiltonian(HEISENBERG, length=100), accuracy=1e-8, symmetry=symmetry
    )
    lowest = tc.ground_state(found.hamiltonian(), accuracy=1e-11).total_energy
    aims = {
        "as low": (found.total_energy, (80, 104, 110)),
        "within 1e-8": (lowest + 1e-6, (60, 66)),
    }
    theirs = {
        name: min(their_sweeps(ramp, bond, energy) for ramp in RAMPS for bond in bonds)
        for name, (energy, bonds) in aims.items()
    }
    error = (found.total_energy - lowest) / 100
    return {"seconds": seconds, "error": error, "bar": found.energy_error, "tenpy": theirs}


def their_quench(chi, step, order):
    model, psi = their_chain()
    truncation = {"chi_max": chi, "svd_min": 1e-6, "trunc_cut": None}
    options = {"dt": step, "order": order, "N_steps": round(TIMES[0] / step), "max_trunc_err": 1.0}
    engine, profiles = tebd.TEBDEngine(psi, model, options | {"trunc_params": truncation}), []
    with rival.unchecked():
        for _ in TIMES:
            engine.run()
            profiles.append(psi.expectation_value("Sz"))
    return np.array(profiles)


def cheapest(runs, error):
    return min(
        (run for run in runs if run["error"] <= error), key=lambda run: run["seconds"], default=None
    )


def quench(symmetry):
    """From the Néel state to t = 4, with the profile at eight times."""
    model, name = tc.Hamiltonian(HEISENBERG, length=100), "profile(Sz)"
    path, seconds = timed(tc.evolve, "neel", model, TIMES, [name], symmetry=symmetry)
    truth, runs = their_quench(64, 0.25, "4_opt"), []
    for settings in itertools.product((14, 16, 20, 27, 36), [0.5], (4, "4_opt")):
        profiles, theirs = timed(their_quench, *settings)
        runs.append(
            {"settings": settings, "error": np.abs(profiles - truth).max(), "seconds": theirs}
        )
    error = np.abs(path[name] - truth).max()
    theirs = {"as accurate": cheapest(runs, error), "within 1e-3": cheapest(runs, 1e-3)}
    return {"seconds": seconds, "error": error, "bar": path.errors[name].max(), "tenpy": theirs}


def by_length():
    """The whole automatic run, from the text on."""

    def search(sites):
        return tc.ground_state(tc.Hamiltonian("-ZZ + 1.5*X", length=sites))

    def evolve(sites):
        return tc.evolve(
            "neel",
            tc.Hamiltonian(HEISENBERG, length=sites),
            [1, 2],
            ["profile(Sz)"],
            symmetry="none",
        )

    def cost(run, sites):
        seconds = min(timed(run, sites)[1] for _ in range(2))
        tracemalloc.start()
        run(sites)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return seconds, peak

    return {run.__name__: [cost(run, sites) for sites in (100, 1000)] for run in (search, evolve)}


def sweep(side):
    """Into the chequerboard, on a square array whose neighbours interact with U = 2π rad/µs."""
    U, device, ramp = 2 * np.pi, pulser.MockDevice, pulser.RampWaveform
    register = pulser.Register.square(side, device.rydberg_blockade_radius(U), prefix="q")
    sequence = pulser.Sequence(register, device)
    sequence.declare_channel("laser", "rydberg_global")
    sequence.add(pulser.Pulse.ConstantDetuning(ramp(252, 0, 2 * U), -6 * U, 0), "laser")
    sequence.add(pulser.Pulse.ConstantAmplitude(2 * U, ramp(800, -6 * U, 2 * U), 0), "laser")
    sequence.add(pulser.Pulse.ConstantDetuning(ramp(500, 2 * U, 0), 2 * U, 0), "laser")
    return sequence


def our_sweep(side, **options):
    backend = tc.PulserBackend(
        sweep(side), config=EmulationConfig(observables=[Occupation()]), **options
    )
    results, seconds = timed(backend.run)
    path = backend.trajectory
    return results.occupation[-1], {
        "seconds": seconds,
        "bar": path.errors["occupation"].max(),
        "bond": path.state.bond,
    }


def their_sweep(side, bond, step, precision, reorders):
    import emu_mps

    config = emu_mps.MPSConfig(
        dt=step,
        max_bond_dim=bond,
        precision=precision,
        optimize_qubit_ordering=reorders,
        log_level=logging.ERROR,
        observables=[Occupation()],
    )
    results, seconds = timed(emu_mps.MPSBackend(sweep(side), config=config).run)
    return np.array(results.occupation[-1]), seconds


def atoms():
    """Errors are the largest over the atoms, against a run at the bond 64."""
    ours = {accuracy: our_sweep(6, accuracy=accuracy) for accuracy in (1e-2, 1e-3)}
    truth, runs = our_sweep(6, accuracy=3e-4, bond=64, budget=600)[0], []
    for settings in [
        (8, 40, 1e-7, False),
        (12, 30, 1e-8, False),
        (16, 20, 1e-8, False),
        (32, 20, 1e-8, False),
    ]:
        occupations, seconds = their_sweep(6, *settings)
        runs.append(
            {"settings": settings, "error": np.abs(occupations - truth).max(), "seconds": seconds}
        )
    errors = {key: run | {"error": np.abs(one - truth).max()} for key, (one, run) in ours.items()}
    return {"ours": errors, "emu-mps": runs}


def large():
    """Run it alone, since the peak memory is that of the process."""
    occupations, ours = our_sweep(8, accuracy=1e-2, budget=600, max_memory=2)
    ours["GiB"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    theirs, seconds = their_sweep(8, 24, 20, 1e-8, False)
    return ours | {
        "mean": occupations.mean(),
        "emu-mps": seconds,
        "apart": np.abs(theirs - occupations).max(),
    }


def with_and_without_symmetry(race):
    return lambda: {symmetry: race(symmetry) for symmetry in ("auto", "none")}


WORK = {
    "ground": with_and_without_symmetry(ground),
    "quench": with_and_without_symmetry(quench),
    "length": by_length,
    "atoms": atoms,
    "large": large,
}

if __name__ == "__main__":
    tc.evolve(
        tc.ground_state(tc.Hamiltonian("-ZZ + X", length=14), accuracy=1e-10), "X", [0.1]
    )  # imports
    results = {}
    for name in sys.argv[1:] or WORK:
        results[name] = WORK[name]()
        print(name, results[name], flush=True)
    report("finite", results)
