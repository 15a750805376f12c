import numpy as np
import pytest

import torchcps as tc
from tests import rings
from tests.helpers import distance, mild_state
from torchcps.linalg.thresholds import Thresholds, using

pytestmark = pytest.mark.filterwarnings("ignore:::tenpy")


@pytest.mark.parametrize(
    ("shape", "basis"), [((2, 1), "z"), ((5, 1), "y"), ((6, 3), 0.4), ((6, 2), "x")]
)
def test_a_cps_is_an_mps(shape, basis):
    state, other = (mild_state(*shape, seed=seed, spread=0.5, basis=basis) for seed in (0, 1))
    mps = tc.UniformMPS.from_cps(state)
    assert mps.energy(rings.COMPLEX_TEXT) == pytest.approx(
        state.energy(rings.COMPLEX_TEXT).item(), abs=1e-10
    )
    assert mps.entropy() == pytest.approx(state.entropy().item(), abs=1e-10)
    assert mps.correlation_length() == pytest.approx(state.correlation_length().item(), abs=1e-8)
    assert mps.rate(tc.UniformMPS.from_cps(other)) == pytest.approx(
        state.rate(other).item(), abs=1e-10
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: mild_state(6, 3, spread=0.5, basis=0.4),
        lambda: mild_state(4, 1, spread=0.5, basis="y"),
        lambda: mild_state(4, 2, spread=0.5, spin=1),
        lambda: tc.ground_state("heisenberg()", overlap=3).state,
        lambda: tc.ground_state("ising(h=1)", overlap=6).state,
        lambda: tc.CPS.product("neel", overlap=3),
    ],
)
def test_tenpy_measures_the_same_state(make):
    pytest.importorskip("tenpy")
    state = make()
    psi = tc.to_tenpy(state)
    words = [("Sz",), ("Sy",), ("Sx", "Sx"), ("Sz", "Sz"), ("Sx", "Sy", "Sz")]
    for word in words:
        theirs = [psi.expectation_value_multi_sites(word, x) for x in range(psi.L)]
        assert (
            distance(theirs, [state.expect("".join(word), site=x).item() for x in range(psi.L)])
            < 1e-10
        )
    assert psi.entanglement_entropy()[0] == pytest.approx(state.entropy().item(), abs=1e-10)
    assert np.abs(psi.norm_test()).max() < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("method", ["tdvp", "lbfgs"])
def test_the_mps_ground_state_equals_tenpys_vumps(method):
    pytest.importorskip("tenpy")
    from tenpy.algorithms.vumps import SingleSiteVUMPSEngine
    from tenpy.models.tf_ising import TFIChain

    model = TFIChain({"J": 1.0, "g": 1.2, "L": 2, "bc_MPS": "infinite", "conserve": None})
    start = tc.to_tenpy(tc.ground_state("-XX - 1.2*Z", overlap=2, basis="x").state)
    energy, psi = SingleSiteVUMPSEngine(start, model, {"max_E_err": 1e-13, "max_S_err": 1e-9}).run()
    found = tc.mps_ground_state("ising(h=1.2)", 4, method=method)
    assert found.converged and found.energy == pytest.approx(energy, abs=1e-10)
    assert found.state.entropy() == pytest.approx(psi.entanglement_entropy()[0], abs=1e-5)


def test_the_mps_at_the_critical_point_and_with_iterative_solves():
    dense = tc.mps_ground_state("ising(h=1)", 4).energy
    assert dense + 4 / np.pi == pytest.approx(4.7e-5, abs=1e-6)
    with using(Thresholds(dense_solve=0)):
        assert tc.mps_ground_state("ising(h=1)", 4).energy == pytest.approx(dense, abs=1e-12)


def test_the_mps_quench_equals_tenpys_tebd_and_the_exact_rate():
    pytest.importorskip("tenpy")
    from tenpy.algorithms.tebd import TEBDEngine
    from tenpy.models.tf_ising import TFIChain

    start = tc.mps_ground_state("-XX - 1.5*Z", 6).state
    path = tc.mps_evolve(start, "-XX - 0.1*Z", [0, 0.5, 1], ["rate", "Z", "entropy"])
    assert distance(path["rate"], tc.exact_rate("ising(h=1.5)", "ising(h=0.1)", path.times)) < 1e-4
    assert np.ptp(path["energy"]) < 1e-7
    psi, model = (
        tc.to_tenpy(start),
        TFIChain({"J": 1.0, "g": 0.1, "L": 2, "bc_MPS": "infinite", "conserve": None}),
    )
    TEBDEngine(
        psi, model, {"dt": 0.05, "N_steps": 20, "order": 4, "trunc_params": {"chi_max": 24}}
    ).run()
    assert path["Z"][-1] == pytest.approx(psi.expectation_value("Sigmaz").mean(), abs=1e-5)
