"""TeNPy's side of the race: its models, and its algorithms with the settings that cost time as arguments."""

import logging
import warnings
from functools import cache

import numpy as np
from tenpy.algorithms import dmrg, mpo_evolution, tebd, vumps
from tenpy.models.model import CouplingMPOModel
from tenpy.models.spins import SpinChain
from tenpy.models.tf_ising import TFIChain
from tenpy.networks.mps import MPS
from tenpy.networks.site import SpinHalfSite

logging.getLogger("tenpy").setLevel(logging.CRITICAL)
warnings.filterwarnings("ignore", module="tenpy")

INFINITE = {"bc_MPS": "infinite", "L": 2}


@cache
def ising(h):
    """−XX − h Z, which is the paper's chain with its axes renamed."""
    return TFIChain(INFINITE | {"J": 1.0, "g": h, "conserve": None})


@cache
def heisenberg():
    return SpinChain(INFINITE | {"S": 0.5, "Jx": 4.0, "Jy": 4.0, "Jz": 4.0, "conserve": None})


class LongRange(CouplingMPOModel):
    """−Σ r^−1.5 XX − 0.25 Z up to r = 6: the long-range quench with its axes renamed, so that parity can be conserved."""

    default_lattice, force_default_lattice = "Chain", True

    def init_sites(self, options):
        return SpinHalfSite(conserve=options.get("conserve", None))

    def init_terms(self, options):
        self.add_onsite(-0.25, 0, "Sigmaz")
        for r in range(1, 7):
            self.add_coupling(-(r**-1.5), 0, "Sigmax", 0, "Sigmax", [r])


@cache
def long_range(conserve=None):
    return LongRange(INFINITE | {"conserve": conserve})


def product(model, pattern):
    return MPS.from_product_state(model.lat.mps_sites(), pattern, bc="infinite", unit_cell_width=2)


def truncation(chi):
    return {"trunc_params": {"chi_max": chi, "svd_min": 1e-12}, "max_trunc_err": 1.0}


def dmrg_engine(model, psi, chi):
    return dmrg.TwoSiteDMRGEngine(psi, model, truncation(chi) | {"mixer": False, "combine": True})


def ground_state(model, psi, algorithm, chi, sweeps):
    """Exactly `sweeps` sweeps, with no time spent on deciding when to stop."""
    if algorithm == "tebd":
        engine = tebd.TEBDEngine(psi, model, truncation(chi))
        engine.calc_U(2, 0.1, type_evo="imag")
        engine.evolve(sweeps, 0.1)
        return psi
    options = truncation(chi) | {"mixer": False, "max_S_err": 0.0, "max_E_err": 0.0}
    if algorithm == "vumps":
        engine = vumps.TwoSiteVUMPSEngine(psi, model, options | {"min_sweeps": 1, "max_sweeps": sweeps - 1, "N_sweeps_check": 1})
        return engine.run()[1]
    engine = dmrg_engine(model, psi, chi)
    for _ in range(sweeps):
        engine.sweep()
    return psi


def energy(model, psi):
    """The energy per site of the state itself."""
    psi = psi.copy()
    psi.canonical_form()
    return float(np.mean(psi.expectation_value(model.H_bond)).real)


def return_rate(first, second):
    """From the mixed transfer matrix of the two-site cell as a dense matrix. TeNPy's general `overlap` is far slower."""
    matrix = np.eye(first.chi[-1] * second.chi[-1])
    for site in range(2):
        bra, ket = (psi.get_B(site).itranspose(["vL", "p", "vR"]).to_ndarray() for psi in (first, second))
        matrix = matrix @ np.einsum("aib,cid->acbd", bra.conj(), ket).reshape(matrix.shape[1], -1)
    return -np.log(np.abs(np.linalg.eigvals(matrix)).max())


def ising_rates(chi, order, substeps, sweeps):
    before = ising(1.5)
    start = ground_state(before, product(before, ["up", "up"]), "dmrg", chi, sweeps)
    psi, rates = start.copy(), [0.0]
    engine = tebd.TEBDEngine(psi, ising(0.1), truncation(chi) | {"dt": 0.1 / substeps, "N_steps": substeps, "order": order})
    for _ in range(40):
        engine.run()
        rates.append(return_rate(start, psi))
    return np.array(rates)


def long_range_magnetisation(chi, substeps, method, conserve):
    model = long_range(conserve)
    psi, values = product(model, ["up", "up"]), []
    options = {"dt": 0.5 / substeps, "N_steps": substeps, "order": 2, "approximation": "II", "compression_method": method}
    engine = mpo_evolution.ExpMPOEvolution(psi, model, truncation(chi) | options)
    for _ in range(4):
        engine.run()
        values.append(np.mean(psi.expectation_value("Sigmaz")))
    return np.array(values)
