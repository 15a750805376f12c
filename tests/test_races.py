"""The races' references and bookkeeping, and that TeNPy's tuned routines give right answers.

Nothing here is timed.
"""

import numpy as np
import pytest

from experiments import ring
from tests import rings

pytest.importorskip("tenpy")

from experiments import race, rival, tuning
from experiments.entries import ENTRIES
from experiments.tasks import RING_OF_20, TASKS, Side, Task

pytestmark = pytest.mark.filterwarnings("ignore:::tenpy.*")


@pytest.mark.parametrize("h", [-0.25, -1.0])
def test_the_ring_agrees_with_brute_force(h):
    sites = 9
    terms = [(h, [rings.X])] + [
        (-(r**-1.5), [rings.Z, *[rings.I2] * (r - 1), rings.Z]) for r in range(1, 7)
    ]
    states = rings.evolve(
        rings.hamiltonian(terms, sites), rings.product([[1, 1]], sites), ring.TIMES
    )
    assert ring.magnetisation(sites, h) == pytest.approx(
        [rings.mean(psi, [rings.X]).real for psi in states], abs=1e-11
    )


def test_a_shorter_ring_is_close_to_the_reference_at_first():
    assert ring.magnetisation(16, times=[0.5])[0] == pytest.approx(RING_OF_20[0], abs=1e-4)


@pytest.mark.parametrize(
    "name", ["critical", "gapped", "near-critical", "heisenberg", "quench", "long-range"]
)
def test_tenpy_meets_the_accuracy(name):
    task = TASKS[name]()
    side = task.sides["tenpy"]
    assert any(
        side.error(side.run(**settings)) <= task.accuracy for settings in ENTRIES["tenpy"][name]
    )


@pytest.mark.parametrize(
    "settings",
    [
        {"algorithm": "dmrg", "start": "up", "conserve": "parity", "sweeps": 3},
        {"algorithm": "tebd", "start": 0.0, "dt": 0.1, "stages": 2, "sweeps": 30},
        {"algorithm": "vumps", "start": 0.0, "sweeps": 2},
    ],
)
def test_the_other_searches_find_the_energy(settings):
    settings = dict(settings)
    model = rival.ising(2.0, settings.pop("conserve", None))
    exact = -np.mean(np.sqrt(5 - 4 * np.cos(np.linspace(0, 2 * np.pi, 64, endpoint=False))))
    assert rival.energy(model, rival.ground_state(model, chi=4, **settings)) == pytest.approx(
        exact, abs=1e-5
    )


def test_the_fast_rate_is_that_of_tenpys_overlap():
    first, second = (
        rival.ground_state(rival.ising(h), "dmrg", 0.5, chi=chi, sweeps=2)
        for h, chi in ((1.5, 4), (0.7, 5))
    )
    first.canonical_form()
    second.canonical_form()
    expected = -np.log(abs(first.overlap(second, understood_infinite=True)))
    assert rival.return_rate(rival.cell(first), rival.cell(second)) == pytest.approx(
        expected, abs=1e-5
    )


def test_every_race_has_entries_and_grids():
    assert all(
        set(table[side]) == set(TASKS) for table in (ENTRIES, tuning.GRIDS) for side in race.SIDES
    )


TOY = Side(run=lambda digits: 10.0**-digits, error=abs)


def test_a_series_ends_at_its_first_rung_that_meets_the_accuracy():
    (best,) = tuning.tune(TOY, 2e-3, [{"digits": [1, 2, 3, 4]}])
    assert best.settings == {"digits": 3}


@pytest.mark.parametrize(
    ("ours", "verdict"), [([1, 4], "5 pairs"), ([1, 2], "not reached: 1.0e-2 at `digits=2`")]
)
def test_only_settings_that_meet_the_accuracy_are_raced(ours, verdict):
    candidates = {"torchcps": [{"digits": digits} for digits in ours], "tenpy": [{"digits": 5}]}
    results = race.race(Task("toy", 1e-3, dict.fromkeys(race.SIDES, TOY)), candidates, budget=0)
    assert results["torchcps"]["settings"] == {"digits": ours[-1]}
    assert verdict in race.table([results])
