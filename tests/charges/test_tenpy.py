"""States to TeNPy and back, with their charges. Its own models measure them."""

import numpy as np
import pytest
from tenpy.algorithms import dmrg
from tenpy.models.fermions_spinless import FermionChain
from tenpy.models.hubbard import BoseHubbardChain, FermiHubbardChain
from tenpy.models.spins import SpinChain
from tenpy.networks.mps import MPS

import torchcps as tc

pytestmark = pytest.mark.filterwarnings("ignore:::tenpy")

MODELS = {
    "spin 1": (
        SpinChain,
        {"S": 1, "conserve": "Sz"},
        "SxSx + SySy + SzSz",
        {"spin": 1},
        {"Sz": 0},
        ["up", "down"],
    ),
    "fermions": (
        FermionChain,
        {"V": 1.0, "mu": 0.0},
        "t_v(V=1)",
        {"site": "fermion"},
        {"N": 0.5},
        ["full", "empty"],
    ),
    "electrons": (
        FermiHubbardChain,
        {"U": 4.0},
        "hubbard(U=4)",
        {"site": "electron"},
        {"N": 1},
        ["up", "down"],
    ),
    "bosons": (
        BoseHubbardChain,
        {"U": 6.0, "n_max": 2},
        "bose_hubbard(U=6)",
        {"site": "boson(2)"},
        {"N": 1},
        ["1", "1"],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("length", [None, 6])
@pytest.mark.parametrize("name", MODELS)
def test_both_ways(name, length):
    kind, options, text, system, density, pattern = MODELS[name]
    ours = tc.Hamiltonian(text, length=length, **system)
    found = tc.ground_state(
        ours, density=density, accuracy=1e-3, symmetry="N,SU2" if name == "electrons" else "auto"
    )
    psi = tc.to_tenpy(found.state)
    theirs = kind(options | {"L": psi.L, "bc_MPS": psi.bc})
    psi.test_sanity()
    assert psi.chinfo == theirs.lat.mps_sites()[0].leg.chinfo and psi.norm_test().max() < 1e-6
    assert theirs.H_MPO.expectation_value(psi) / (length or 1) == pytest.approx(
        found.energy, abs=1e-6
    )

    psi = MPS.from_product_state(
        theirs.lat.mps_sites(), pattern * (psi.L // 2), psi.bc, unit_cell_width=psi.L
    )
    dmrg.run(psi, theirs, {"trunc_params": {"chi_max": 12}, "max_sweeps": 10, "max_trunc_err": 1.0})
    state = tc.from_tenpy(psi)
    assert state.symmetry == ("N,Sz" if name == "electrons" else next(iter(density)))
    assert state.energy(ours).item() == pytest.approx(
        theirs.H_MPO.expectation_value(psi) / (length or 1), abs=1e-6
    )


def test_charges_are_given_only_where_they_were_asked_for():
    state = tc.ground_state("xxz(delta=2)", accuracy=1e-9).state
    plain, charged = tc.to_tenpy(state), tc.to_tenpy(state, symmetry="Sz")
    assert (plain.chinfo.qnumber, charged.chinfo.qnumber) == (0, 1)
    assert np.allclose(plain.expectation_value("Sz"), charged.expectation_value("Sz"), atol=1e-6)
    with pytest.raises(tc.InputError, match="from_tenpy takes"):
        tc.from_tenpy(state)
