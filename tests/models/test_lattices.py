"""Lattices and sites against constructions that share nothing with the library's."""

import itertools
import math
from collections import Counter

import numpy as np
import pytest
import torch

import torchcps as tc
from tests import rings
from tests.helpers import distance

ROOT = math.sqrt(3)
# The two lattice vectors, and the sites of a unit cell
PLANES = {
    "ladder": ([1, 0], [0, 1], [[0, 0]]),
    "square": ([1, 0], [0, 1], [[0, 0]]),
    "triangular": ([ROOT / 2, 0.5], [0, 1], [[0, 0]]),
    "honeycomb": ([1.5, ROOT / 2], [0, ROOT], [[0, 0], [0.5, ROOT / 2]]),
}
LATTICES = [
    ("ladder", 2, ""),
    ("ladder", 3, ""),
    *itertools.product(["square", "triangular"], [3, 4, 7], ["", ", cylinder"]),
    *itertools.product(["honeycomb"], [2, 3, 5], ["", ", cylinder"]),
]


def distances(kind, size, boundary, reach):
    """{(i, j): distance} for i in the first column and j > i, by a ruler on the rolled-up plane."""
    along, around, cell = map(np.array, PLANES[kind])
    places = [x * along + y * around + s for x in range(9) for y in range(size) for s in cell]
    winding = 0 if kind == "ladder" else size * around - (0 if boundary else along)
    found = {}
    for i, j in itertools.product(range(size * len(cell)), range(len(places))):
        shortest = min(np.hypot(*(places[j] - places[i] + n * winding)) for n in range(-6, 7))
        if j > i and shortest < reach + 1e-9:
            found[i, j] = shortest
    return found


def couplings(hamiltonian, column):
    """{(i, j): J} of the ZZ terms that begin in the first column."""
    found = Counter()
    for (_, string), pattern in hamiltonian.terms_at().items():
        for origin in range(column if len(string) == 2 else 0):
            if string[0][1] == 3 and (value := pattern[origin % len(pattern)].real):
                found[origin, origin + string[1][0]] += value
    return dict(found)


@pytest.mark.parametrize(("kind", "size", "boundary"), LATTICES)
def test_the_bonds_and_the_distances(kind, size, boundary):
    lattice, column = f"{kind}({size}{boundary})", size * len(PLANES[kind][2])
    nearest = distances(kind, size, boundary, 1)
    assert couplings(tc.Hamiltonian("ZZ", lattice=lattice), column) == dict.fromkeys(nearest, 1)
    far = tc.Hamiltonian("power_law_ising(h=0, alpha=3, range=2.3, J=-1)", lattice=lattice)
    expected = {pair: r**-3 for pair, r in distances(kind, size, boundary, 2.3).items()}
    assert couplings(far, column) == pytest.approx(expected)
    if size >= 5:
        second = math.sqrt(2) if kind == "square" else ROOT
        pairs = {pair for pair, r in distances(kind, size, boundary, second).items() if r > 1.1}
        frustrated = tc.Hamiltonian("j1j2(J1=0, J2=4)", lattice=lattice)
        assert couplings(frustrated, column) == dict.fromkeys(pairs, 1)


@pytest.mark.parametrize(
    ("lattice", "first", "second"),
    [
        ("ladder(2)", "2*legs(ZZ) + 3*rungs(ZZ)", "2*Z*Z[1,0] + 3*Z*Z[0,1]"),
        ("ladder(3)", "along(XY, 1, -1)", "Y*X[-1,1]"),
        ("square(4, cylinder)", "(XX + YY)**2", "2*II - 2*ZZ"),
        (
            "square(5)",
            "ZZ + dag(1j*Sp*Z[1,0]) - 1j*Sp*Z[1,0]*(-1)",
            "ZZ + 1j*(Sp - Sm)*Z[1,0]",
        ),
        ("honeycomb(3)", "ZZ", "Z*Z[0,0,1] + Z*Z[0,-1,1] + Z*Z[-1,0,1]"),
        ("square(5)", "rydberg(omega=2, delta=0, range=1)", "X + 0.5 + Z + ZZ/4"),
    ],
)
def test_two_ways_to_write_one_hamiltonian(lattice, first, second):
    one, other = (tc.Hamiltonian(text, lattice=lattice).terms for text in (first, second))
    assert one.keys() == other.keys() and all(np.allclose(one[key], other[key]) for key in one)


def test_arithmetic_and_adjoints():
    z, hop = tc.Operator("Z", lattice="square(4)"), tc.Operator("BdB", site="boson(2)")
    built = tc.Hamiltonian(z * z[1, 0] + z * z[0, 1] + tc.Operator.from_matrix([[0, 1], [1, 0]]))
    assert built.terms.keys() == tc.Hamiltonian("ZZ + X", lattice="square(4)").terms.keys()
    state = tc.CPS.random(width=3, site="boson(2)", seed=0)
    assert distance(state.expect(hop.adjoint()), state.expect("BBd")) < 1e-14
    g = torch.tensor(0.3 + 0.4j, dtype=torch.complex128, requires_grad=True)
    state.energy(tc.Hamiltonian("g*BdB + dag(g*BdB)", g=g, site="boson(2)")).backward()
    assert distance(g.grad, 2 * state.expect(hop).conj()) < 1e-14


def test_the_operators_of_each_site():
    ladder = np.diag(np.sqrt([1, 2, 3]), 1)
    omega, shift = np.diag(np.exp(2j * np.pi * np.arange(3) / 3)), np.roll(np.eye(3), 1, 0)
    own = {"A": [[0, 1, 0], [0, 0, 2j], [1, 0, 0]], "Tz": np.diag([1, 2, 4])}
    cases = [
        ("boson(3)", "Bd*N*B[1]", [ladder.T @ ladder.T @ ladder, ladder]),
        ("clock(3)", "ZXd", [omega, shift.T]),
        (own, "AdTz", [np.conj(own["A"]).T, own["Tz"]]),
    ]
    for site, text, matrices in cases:
        spinor = np.exp(0.7j * np.arange(len(matrices[0])) ** 2) * np.arange(
            1, len(matrices[0]) + 1
        )
        psi = rings.product([spinor], 2)
        value = tc.CPS.product([spinor], width=2, site=site).expect(text)
        assert distance(value, rings.mean(psi, matrices)) < 1e-13


def test_a_parameter_may_be_called_site_or_lattice():
    model = tc.Hamiltonian("site*ZZ + lattice*X + legs*Z", site=2, lattice=lambda t: t, legs=1)
    assert tc.CPS.product("up", width=2).energy(model.at(1)).item() == pytest.approx(3)


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("ZZ", {"lattice": "sqare(4)"}, "Unknown lattice 'sqare'.*Did you mean 'square'"),
        ("ZZ", {"lattice": "square(2)"}, "circumference of square.* from 3 to"),
        ("ZZ", {"lattice": "square"}, "whole number.*not nothing"),
        ("ZZ", {"lattice": "square(4, torus)"}, "helix, cylinder"),
        ("ZZ", {"lattice": "ladder(2, helix)"}, "open edges"),
        ("ZIZ", {"lattice": "square(4)"}, "ZIZ has no meaning on square"),
        ("Z*Z[2]", {"lattice": "square(4)"}, r"is \[x, y\]"),
        ("Z*Z[0,2]", {"lattice": "ladder(2)"}, "No two sites"),
        ("ZZ*X[1,1]", {"lattice": "square(4)"}, "no product with an operator on another site"),
        ("rungs(ZZ + X)", {"lattice": "ladder(2)"}, "two-site words only"),
        ("(1 - ZZ)**2", {"lattice": "square(4)"}, "II for 1"),
        ("(1 + Z)*(1 + IZ)", {"lattice": "square(4)"}, "II for 1"),
        ("ZZ[1,1]", {"lattice": "square(4)"}, r"along\(ZZ, 1, 1\)"),
        ("along(ZZ, 0, 0)", {"lattice": "square(4)"}, "not zero"),
        ("Z@(0,1)", {"lattice": "ladder(legs=2)"}, "give site="),
        ("rungs(ZZ)", {}, "needs a lattice"),
        ("Z*Z[1,0]", {}, "needs a lattice"),
        ("N", {"site": "bosons(3)"}, "Unknown site"),
        ("N", {"site": "boson(0)"}, "from 1 to 20"),
        ("N", {"site": "boson(2)", "spin": 1}, "either a spin or a site"),
        ("Sz", {"site": "boson(2)"}, "operators of boson.2. are B, N, Bd, I"),
        ("BdB", {"site": "boson(2)"}, "not Hermitian"),
        ("ising(h=1)", {"site": "clock(3)"}, "model of spins"),
        ("A", {"site": {"A": [[1, 0]]}}, "must be square"),
        ("ABC", {"site": dict.fromkeys(["A", "AB", "BC", "C"], np.eye(2))}, "could be"),
    ],
)
def test_bad_input(text, options, cause):
    with pytest.raises(tc.InputError, match=cause):
        tc.Hamiltonian(text, **options)


@pytest.mark.parametrize(
    ("doubtful", "cause", "clear", "value"),
    [
        ("(1 + Z)*(1 + Z[0,1])/4", "leads off the lattice", "(1 + Z)*(1 + Z)[0,1]/4", 0.5),
        ("(1 - ZZ)/2", "write II", "(II - ZZ)/2", 0),
        ("Z*(1 - Z[0,1])", "leads off the lattice", "Z*(1 - (Z)[0,1])", 0.5),
    ],
)
def test_a_number_that_is_counted_unlike_its_neighbour(doubtful, cause, clear, value, recwarn):
    with pytest.warns(RuntimeWarning, match=cause):
        tc.Operator(doubtful, lattice="ladder(2)")
    state = tc.CPS.product("up", width=2, lattice="ladder(2)")
    assert abs(state.expect(clear) - value) < 1e-12 and not recwarn
