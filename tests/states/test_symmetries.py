"""The symmetries that are found keep the energy of any state, and no others are missed."""

import numpy as np
import pytest

import torchcps as tc
from torchcps.models.symmetries import rotations_of, symmetries_of, translations
from torchcps.states.partners import image, in_stride_for, local_states

# The Hamiltonian, and how many uniform symmetries and rotations it has.
CASES = [
    (tc.Hamiltonian("ising(h=0.7)"), 3, 0),
    (tc.Hamiltonian("-ZZ + 0.7*X + 0.2*Z"), 1, 0),
    (tc.Hamiltonian("-ZZ + 0.7*X + 0.2*Z + 0.3*XY + 0.1*Y*Z[2]"), 0, 0),
    (tc.Hamiltonian("-(X + 2*Y + 2*Z)*(X + 2*Y + 2*Z)[1] + 2*X - Y"), 3, 0),
    (tc.Hamiltonian("XX + YY + 0.5*(XY - YX) - Z"), 1, 1),
    (tc.Hamiltonian("heisenberg()", spin=1), 7, 3),
    (tc.Hamiltonian("-ZZ + 0.7*X + 0.2*Z", lattice="ladder(2)"), 3, 0),
    (tc.Hamiltonian("-(BdB + BBd) + N*N", site="boson(2)"), 7, 1),
]


@pytest.mark.parametrize(("model", "count", "rotations"), CASES)
def test_each_symmetry_keeps_the_energy_of_a_random_state(model, count, rotations):
    terms, system = model.terms_at(), model.system
    found, turns = symmetries_of(terms, system), rotations_of(terms, system)
    assert (len(found), len(turns)) == (count, rotations)
    stride, lattice = 2 * system.cell, system.lattice and str(system.lattice)
    kind = {"site": system.site.name} if system.site else {"spin": model.spin, "basis": 0.3}
    state = tc.CPS.random(width=stride, stride=stride, bond=3, seed=0, lattice=lattice, **kind)
    state.requires_grad_(False)
    for symmetry in (*found, *turns, *translations(model.levels, model.cell, stride)):
        partner = tc.CPS.from_record(image(state.record(), symmetry))
        assert abs(partner.energy(model) - state.energy(model)) < 1e-10
        own, other = (local_states(one.environment(), pairs=False) for one in (state, partner))
        assert np.abs(symmetry.on_sites(own) - other).max() < 1e-10 < np.abs(own - other).max()


def test_a_turn_of_two_sites_in_three():
    model = tc.Hamiltonian("-ZZZ + 0.3*X")
    found = symmetries_of(model.terms_at(), model.system, on_sublattices=True)
    flips = [one for one in found if len(one.turns) == 3]
    state = tc.CPS.random(width=3, seed=0).requires_grad_(False)
    assert len(flips) == 3 and image(state.record(), flips[0]) is None
    for flip in flips:
        partner = tc.CPS.from_record(image(in_stride_for(state.record(), flips), flip))
        assert abs(partner.energy(model) - state.energy(model)) < 1e-10
