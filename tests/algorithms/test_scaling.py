import numpy as np
import pytest

import torchcps as tc


@pytest.mark.parametrize("series", [{"overlaps": range(2, 9)}, {"widths": range(4, 14)}])
def test_critical_ising(series):
    fit = tc.scaling("ising(h=1)", **series)
    assert fit.converged and fit.phase == "critical"
    assert abs(fit.energy + 4 / np.pi) < min(1e-7, fit.energy_error) and fit.energy_error < 1e-5
    assert (
        abs(fit.central_charge - 0.5) < min(0.003, fit.central_charge_error)
        and fit.central_charge_error < 0.01
    )
    assert abs(fit.kappa - 1) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "basis", "charge", "furthest", "widest"),
    [("xy(gamma=0.5, h=1)", "x", 0.5, 0.01, 0.05), ("xy(gamma=0, h=0)", "z", 1, 0.09, 0.17)],
)
def test_critical_xy_chains(model, basis, charge, furthest, widest):
    fit = tc.scaling(model, range(2, 9), basis=basis)
    assert fit.phase == "critical"
    assert abs(fit.central_charge - charge) < furthest
    assert abs(fit.central_charge - charge) < fit.central_charge_error < widest
    assert (
        abs(fit.energy - tc.exact_energy(model))
        < fit.energy_error
        < fit.energies[-1] - tc.exact_energy(model)
    )


@pytest.mark.parametrize(
    "model", ["ising(h=0.5)", "ising(h=0.95)", "ising(h=1.1)", "ising(h=2)", "-X"]
)
def test_a_gapped_chain_gets_no_central_charge(model):
    fit = tc.scaling(model, range(2, 8))
    assert (fit.phase, fit.central_charge, fit.central_charge_error, fit.kappa) == (
        "gapped",
        None,
        None,
        None,
    )
    assert abs(fit.energy - tc.exact_energy(model)) <= fit.energy_error < 1e-3


def test_a_series_that_cannot_tell_says_so():
    with pytest.warns(RuntimeWarning, match="cannot tell a critical chain"):
        fit = tc.scaling("ising(h=1.02)", range(2, 8))
    assert (fit.phase, fit.central_charge) == ("unresolved", None)
    with pytest.raises(tc.InputError, match="at least 4"):
        tc.scaling("ising(h=1)", [2, 3, 4])
