import numpy as np
import pytest
import torch

import torchcps as tc
from tests.helpers import mild_state

STATE = mild_state(4, 2, spread=0.5)


def energy(text, **parameters):
    return STATE.energy(tc.Hamiltonian(text, **parameters)).item()


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("0.5 X", "0.5*X"),
        ("2X - ZZ", "2*X - ZZ"),
        ("−ZZ + 0.5×X", "-ZZ + 0.5*X"),
        ("–\u00a0ZZ\n+ 0.5·X", "-ZZ + 0.5*X"),
        ("2^3 X", "8*X"),
        ("-2**2*X", "-4*X"),
        ("(Sz + Sx)²", "0.5*I"),
        ("1e-3X + 1E2*Z + .5*Y", "0.001*X + 100*Z + 0.5*Y"),
        ("1/2 X", "0.5*X"),
        ("Z[0] Z[3]", "ZIIZ"),
        ("Z[-1]*X*Z[1]", "ZXZ"),
        ("0.5(XX + YY)", "SpSm + SmSp"),
        ("1j*(Sp - Sm)", "-Y"),
        ("cos(pi/3)*X + sqrt(4)*Z", "0.5*X + 2*Z"),
        ("0.5*(SpSm+SmSp)+SzSz", "heisenberg()/4"),
        ("SxSx+SySy+SzSz", "heisenberg(J=0.25)"),
        ("ising(h=1.5) + 0.1*Z", "-ZZ + 1.5*X + 0.1*Z"),
        ("xy(gamma=0.5, h=2)", "-0.75*XX - 0.25*YY - 2*Z"),
        ("xxz(delta=2)", "XX + YY + 2*ZZ"),
        ("[1, -1]*Z[1]", "[-1, 1]*Z"),
        ("heisenberg(J=[1, 1])", "XX + YY + ZZ"),
    ],
)
def test_text_means_what_people_meant(typed, meant):
    assert energy(typed) == pytest.approx(energy(meant), abs=1e-13)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Sx*Sz", r"not Hermitian.*'Sx\*Sz'"),
        ("-ZZ + SpSm", "not Hermitian.*term 'SpSm'"),
        ("1j*X", "not Hermitian"),
        ("- zz", "write ZZ"),
        ("sxsx", "write SxSx"),
        ("hX", r"write h\*X"),
        ("h*X", "Unknown name 'h'.*give it a value"),
        ("isng(h=1)", "Did you mean 'ising'"),
        ("ising()", "needs the argument 'h'"),
        ("ising(1)", "by name"),
        ("ising(h=1, g=2)", "no argument 'g'"),
        ("ising(h=1, h=2)", "twice"),
        ("ising(h=0,5)", "point in decimals"),
        ("ising(h=X)", "must be a number"),
        ("0,5*X", "decimals with a point"),
        ("Z Z", "Write ZZ"),
        ("Z I Z", "Write ZZ"),
        ("X 2", "sign is missing"),
        ("1/2pi*X", "where the divisor ends"),
        ("nan*X", "finite"),
        ("1e999*X", "NaN or infinite"),
        ("1e200*1e200*X", "NaN or infinite"),
        ("X/0", "division by zero"),
        ("9**9**9*X", "NaN or infinite"),
        ("log(0)*X", "NaN or infinite"),
        ("1/X", "divisor"),
        ("X**0.5", "whole number"),
        ("sin(X)", "not an operator"),
        ("Z[1.5]", "whole number"),
        ("", "empty"),
        ("(X", "was expected"),
        ("X +", "at the end"),
        ("__import__('os').getcwd()", "no meaning"),
        ("X.real", "no meaning"),
        ("bilinear_biquadratic(theta=0)", "spin=1"),
        ("X+" * 10_001 + "X", "limit is 20000"),
        ("(" * 50 + "X" + ")" * 50, "limit of 40"),
        ("2**" * 50 + "2", "limit of 40"),
        ("Z*Z[1001]", "limit of 1000"),
        ("Z[-900]*Z[900]", "limit of 1000"),
        ("X**17", "limit of 16"),
        ("*".join(f"(X+Y+Z)[{n}]" for n in range(12)), "limit of 20000 terms"),
        ("[" + "1," * 1024 + "2]*X", "limit is 1024"),
    ],
    ids=lambda value: value[:25],
)
def test_bad_text_gets_its_cause(text, cause):
    with pytest.raises(tc.InputError, match=cause):
        tc.Hamiltonian(text)


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        ({"h": 1, "g": 2}, "'g' is unused"),
        ({"h": float("nan")}, "NaN"),
        ({"h": torch.tensor(float("inf"), device="cpu")}, "NaN or infinite"),
        ({"h": 10**400}, "infinite"),
        ({"h": "1"}, "one number"),
        ({"h": []}, "at least one"),
        ({"h": 1, "t": 2}, "cannot be a parameter"),
        ({"h": 1, "spin": 0.7}, "spin must be"),
        ({"h": 1, "spin": 1}, "write Sx"),
    ],
)
def test_bad_parameters_get_their_cause(parameters, cause):
    with pytest.raises(tc.InputError, match=cause):
        tc.Hamiltonian("h*X", **parameters)


def test_operators_built_in_python_equal_their_text():
    x, z = tc.Operator("X"), tc.Operator.from_matrix([[1, 0], [0, -1]])
    built = (
        -z * z[1]
        + np.float64(0.5) * x
        - (x * x[2]) / 4
        + torch.tensor(2.0) * z
        + [1, 2] * x**3
        + "YY"
    )
    expected = energy("-ZZ + 0.5*X - XIX/4 + 2*Z + [1, 2]*X + YY")
    assert STATE.energy(built).item() == pytest.approx(expected, abs=1e-13)
    assert energy("n*n[1]", n=(1 + z) / 2) == pytest.approx(energy("(1 + 2*Z + ZZ)/4"), abs=1e-13)


def test_a_tensor_coupling_is_read_at_each_use():
    h = torch.tensor(1.0, dtype=torch.float64)
    model = tc.Hamiltonian("-ZZ + exp(h)*X", h=h)
    h.mul_(2)
    assert STATE.energy(model).item() == pytest.approx(energy("-ZZ + exp(2)*X"), abs=1e-13)
    h.fill_(float("nan"))
    with pytest.raises(tc.InputError, match="NaN"):
        STATE.energy(model)


def test_time_must_be_fixed_before_an_energy_is_taken():
    model = tc.Hamiltonian("exp(1j*t)*Sp + exp(-1j*t)*Sm")
    assert STATE.energy(model.at(0.4)).item() == pytest.approx(
        energy("cos(0.4)*X - sin(0.4)*Y"), abs=1e-13
    )
    with pytest.raises(tc.InputError, match="depends on time"):
        STATE.energy(model)


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("-ZZ - 0.5*ZZ[2] + X", r"Z\*Z\[2\]"),
        ("SxSy[3]/2", r"Sx\*Sy\[3\]"),
        ("2*(XX + YY)[2]", "XX"),
        ("heisenberg()[2]", "heis"),
    ],
)
def test_a_shifted_word_keeps_its_meaning_and_warns(text, advice):
    state = mild_state(2, 1)
    with pytest.warns(RuntimeWarning, match=advice):
        shifted = state.energy(text).item()
    assert shifted == pytest.approx(
        state.energy(text.replace("[2]", "").replace("[3]", "")).item(), abs=1e-14
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    ["Z*Z[2]", "X*ZZ[2]", "X*(ZZ[2] + YY[3])", "ZZ[2]*X", "ZZ - 2*ZZ[1]", "Z[2]*Z[3] + X[2]"],
)
def test_a_shift_with_an_effect_does_not_warn(text):
    assert tc.Hamiltonian(text).cell == 1
