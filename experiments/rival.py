"""TeNPy's side of the races: its models, and its algorithms with the settings that cost time as
arguments.

The engines are stepped directly, a fixed number of times. Their `run` would add tests of
convergence, statistics and a final canonical form, which cost more than the steps at these sizes.
"""

import logging
import warnings
from functools import cache

import numpy as np
from tenpy.algorithms import dmrg, mpo_evolution, tebd, vumps
from tenpy.algorithms.mps_common import VariationalApplyMPO
from tenpy.linalg import np_conserved as npc
from tenpy.models.model import CouplingMPOModel
from tenpy.models.spins import SpinChain
from tenpy.models.tf_ising import TFIChain
from tenpy.networks.mpo import MPO
from tenpy.networks.mps import MPS
from tenpy.networks.site import SpinHalfSite
from tenpy.tools.optimization import temporary_level

logging.getLogger("tenpy").setLevel(logging.CRITICAL)
warnings.filterwarnings("ignore", module="tenpy")

INFINITE = {"bc_MPS": "infinite", "L": 2}
COUPLINGS = tuple(np.arange(1, 7) ** -1.5)  # of the long-range chain, by distance


def unchecked():
    """The context in which TeNPy skips its checks of arguments."""
    return temporary_level("skip_arg_checks")


@cache
def ising(h, conserve=None):
    """−XX − h Z, which is the paper's chain with its axes renamed."""
    return TFIChain(INFINITE | {"J": 1.0, "g": h, "conserve": conserve})


@cache
def heisenberg(conserve=None):
    return SpinChain(INFINITE | {"S": 0.5, "Jx": 4.0, "Jy": 4.0, "Jz": 4.0, "conserve": conserve})


class LongRange(CouplingMPOModel):
    """−Σ J_r XX + h Z: the long-range chain with its axes renamed, so that parity can be
    conserved.
    """

    default_lattice, force_default_lattice = "Chain", True

    def init_sites(self, options):
        return SpinHalfSite(conserve=options.get("conserve", None))

    def init_terms(self, options):
        self.add_onsite(options.get("h", 0.0), 0, "Sigmaz")
        self.couplings = options.get("couplings", COUPLINGS)
        for r, coupling in enumerate(self.couplings, 1):
            self.add_coupling(-coupling, 0, "Sigmax", 0, "Sigmax", [r])


@cache
def long_range(h, conserve=None, couplings=COUPLINGS):
    return LongRange(INFINITE | {"h": h, "conserve": conserve, "couplings": couplings})


def product(model, pattern):
    return MPS.from_product_state(model.lat.mps_sites(), pattern, bc="infinite", unit_cell_width=2)


def initial(model, start):
    """`start` is "neel", "up", or the angle by which all spins are tilted from up towards +x."""
    if isinstance(start, str):
        return product(model, ["up", "down" if start == "neel" else "up"])
    return product(model, [np.array([np.cos(start / 2), np.sin(start / 2)])] * 2)


def truncation(chi):
    # A criterion that is None costs nothing.
    return {"trunc_params": {"chi_max": chi, "svd_min": 1e-10, "trunc_cut": None}}


# Ground states


def dmrg_engine(model, psi, chi):
    """With converged environments, for a start that is better than a product state."""
    options = {
        "trunc_params": {"chi_max": chi, "svd_min": 1e-12},
        "max_trunc_err": 1.0,
        "mixer": False,
        "combine": True,
    }
    return dmrg.TwoSiteDMRGEngine(psi, model, options)


def lanczos(vectors):
    """A fixed few Lanczos vectors: the next update corrects this one anyway.

    None is TeNPy's own choice.
    """
    if vectors is None:
        return {}
    return {"diag_method": "lanczos", "lanczos_params": {"N_min": vectors, "N_max": vectors}}


def by_dmrg(model, psi, chi, sweeps, vectors=None, margin=1):
    """iDMRG grows the chain between `margin` sites of the product state on each side.

    One is enough to break a symmetry.
    """
    options = truncation(chi) | lanczos(vectors) | {"mixer": False, "combine": True, "start_env": 0}
    bare = {
        "init_env_data": {"start_env_sites": margin}
    }  # a product state's converged environment is not worth its cost
    engine = dmrg.TwoSiteDMRGEngine(psi, model, options, resume_data=bare)
    for _ in range(sweeps):
        engine.sweep()
    return psi


def by_tebd(model, psi, chi, sweeps, dt, order=2, stages=1):
    """Imaginary time, with `sweeps` steps in each stage, and a third of the time step
    in the next.
    """
    engine = tebd.TEBDEngine(psi, model, truncation(chi))
    for step in dt / 3.0 ** np.arange(stages):
        engine.calc_U(order, step, type_evo="imag")
        engine.evolve(sweeps, step)
    return psi


def by_vumps(model, psi, chi, sweeps, vectors=None, grow=2):
    """One-site VUMPS cannot raise χ, so a few sweeps of iDMRG come first."""
    by_dmrg(model, psi, chi, grow, vectors=4).canonical_form()
    engine = vumps.SingleSiteVUMPSEngine(
        psi, model, {"lanczos_params": lanczos(vectors).get("lanczos_params", {})}
    )
    for _ in range(sweeps):
        engine.sweep()
    return engine.psi.to_MPS(check_overlap=False)


def ground_state(model, algorithm, start, **settings):
    search = {"dmrg": by_dmrg, "tebd": by_tebd, "vumps": by_vumps}[algorithm]
    with unchecked():
        return search(model, initial(model, start), **settings)


def energy(model, psi):
    """The energy per site of the state itself, which unlike iDMRG's estimate is never below the
    exact one.
    """
    psi = psi.copy()
    psi.canonical_form()
    return float(np.mean(psi.expectation_value(model.H_bond)).real)


# The paper's quench


def cell(psi):
    """The two sites as one array (left, both spins, right)."""
    first, second = (
        psi.get_B(site).itranspose(["vL", "p", "vR"]).to_ndarray() for site in range(2)
    )
    return (first.reshape(-1, len(second)) @ second.reshape(len(second), -1)).reshape(
        len(first), 4, -1
    )


def return_rate(bra, ket, squarings=20):
    """From the spectral radius of the mixed transfer matrix of two cells, to about 2^−squarings.

    Repeated squaring is faster than `eigvals`, far faster than TeNPy's general `overlap`, and safe
    at the cusps.
    """
    size = len(bra) * len(ket)
    matrix = np.tensordot(bra.conj(), ket, (1, 1)).transpose(0, 2, 1, 3).reshape(size, size)
    rate = 0.0
    for count in range(squarings):
        norm = np.vdot(matrix, matrix).real ** 0.5
        rate -= np.log(norm) / 2**count
        matrix *= 1 / norm
        matrix = matrix @ matrix
    return rate


def ising_rates(chi, start_chi, sweeps, order, substeps, vectors=None, conserve=None, qr=False):
    """The rate at t = 0, 0.1, ..., 4 after the quench from h = 1.5 to 0.1."""
    psi = ground_state(
        ising(1.5, conserve), "dmrg", "up", chi=start_chi, sweeps=sweeps, vectors=vectors
    )
    with unchecked():
        options = truncation(chi) | (
            {"compute_err": False, "cbe_min_block_increase": 2} if qr else {}
        )
        engine = (tebd.QRBasedTEBDEngine if qr else tebd.TEBDEngine)(
            psi, ising(0.1, conserve), options
        )
        engine.calc_U(order, 0.1 / substeps)

        # With the opening half layer in the bra too, the half layers on both sides of a report
        # merge into one.
        opening, *layers = engine.suzuki_trotter_decomposition(order, 2 * substeps)
        engine.evolve_step(*opening)
        bra, rates = cell(psi), [0.0]
        for _ in range(40):
            for layer in layers[: len(layers) // 2]:
                engine.evolve_step(*layer)
            rates.append(return_rate(bra, cell(psi)))
    return np.array(rates)


# The long-range quenches


def coupling_tensor(couplings, dt, bond):
    """exp(i dt Σ J_r XX) as an MPO tensor (wL, wR, p, p*) with `bond` states.

    The terms commute, so the exact MPO is a shift register of the last few spins along x.
    """
    reach, size = len(couplings), 2 ** len(couplings)
    memories = np.arange(size)
    field = (1 - 2 * (memories[:, None] >> np.arange(reach) & 1)) @ np.array(couplings)
    shifts = np.zeros((2, size, size), dtype=complex)
    for bit in range(2):
        shifts[bit, memories, (2 * memories + bit) % size] = np.exp(1j * dt * (1 - 2 * bit) * field)

    # The register forgets all in `reach` steps, so these are the exact fixed points of the
    # operator's norm.
    left = right = np.eye(size)
    for _ in range(reach):
        left = sum(shift.conj().T @ left @ shift for shift in shifts)
        right = sum(shift @ right @ shift.conj().T for shift in shifts)
    weights, vectors = np.linalg.eigh(right)
    root = vectors * np.sqrt(weights.clip(0))
    schmidt = np.linalg.eigh(root.conj().T @ left @ root)[1][:, ::-1][:, :bond]
    into = root @ schmidt
    out_of = np.linalg.solve(into.conj().T @ left @ into, into.conj().T @ left)

    along_x = np.array([[[1, 1], [1, 1]], [[1, -1], [-1, 1]]]) / 2
    return np.einsum("sab,spq->abpq", out_of @ shifts @ into, along_x)


def split_mpo(model, field_angle, dt, bond):
    """A turn about z by the field, and then the couplings for a time dt."""
    site = model.lat.unit_cell[0]
    turn = np.exp(-1j * field_angle * np.array([1, -1]))
    tensor = npc.Array.from_ndarray_trivial(
        coupling_tensor(model.couplings, dt, bond) * turn, labels=["wL", "wR", "p", "p*"]
    )
    return MPO([site] * 2, [tensor] * 2, "infinite", IdL=0, IdR=0, mps_unit_cell_width=2)


def splitting(scheme):
    """The lengths of the field's layers in one step, and of the couplings' layers between them."""
    if isinstance(
        scheme, float
    ):  # second order, with a free length that trades its two error terms against each other
        return [scheme, 1 - 2 * scheme, scheme], [1 / 2, 1 / 2]
    if scheme == "gauss":  # the field acts at Gauss's two nodes, which suits a weak one
        node = 1 / 2 - 3**0.5 / 6
        return [0, 1 / 2, 1 / 2, 0], [node, 1 - 2 * node, node]
    lengths = tebd.TEBDEngine.suzuki_trotter_time_steps(scheme)
    layers = [
        lengths[index] for index, _ in tebd.TEBDEngine.suzuki_trotter_decomposition(scheme, 1)
    ]
    return layers[::2], layers[1::2]


def split_steps(model, h, dt, scheme, bond):
    """The MPOs of one step.

    Its last layer of field moves into the next step, since it changes no ⟨Z⟩.
    """
    (first, *fields, last), couplings = splitting(scheme)
    layers = zip([last + first, *fields], couplings, strict=True)
    return [split_mpo(model, h * field * dt, coupling * dt, bond) for field, coupling in layers]


def stock_steps(model, psi, dt):
    """The MPOs of TeNPy's own second-order step."""
    engine = mpo_evolution.ExpMPOEvolution(psi, model, {})
    engine.calc_U(dt, order=2, approximation="II")
    return engine._U_MPO


def apply_mpo(step, psi, chi, sweeps, margin):
    """`margin` is the number of sites on each side that the environments begin with."""
    options = truncation(chi) | {"start_env_sites": margin, "tol_theta_diff": None}
    engine = VariationalApplyMPO(psi, step, options)
    engine.pre_run_initialize()
    for _ in range(sweeps):
        engine.run_iteration()


def long_range_magnetisation(
    h,
    scheme,
    substeps,
    chi,
    bond=None,
    sweeps=2,
    margin=0,
    conserve=None,
    couplings=COUPLINGS,
    every=0.5,
):
    """⟨Z⟩ at four times that lie `every` apart, from all spins up.

    `scheme` is "W II", TeNPy's own, or a splitting with MPOs of this `bond`. Only the first can
    conserve parity.
    """
    model, dt = long_range(h, conserve, couplings), every / substeps
    with unchecked():
        psi, values = initial(model, "up"), []
        steps = (
            stock_steps(model, psi, dt)
            if scheme == "W II"
            else split_steps(model, h, dt, scheme, bond)
        )
        for _ in range(4):
            for step in steps * substeps:
                apply_mpo(step, psi, chi, sweeps, margin)
            values.append(np.mean(psi.expectation_value("Sigmaz")))
    return np.array(values)
