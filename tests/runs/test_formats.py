"""Files of every released format version must open, whole.

Never write the files under tests/data again: add new ones.
"""

import math
import shutil
from pathlib import Path

import pytest
import torch
from scipy.special import j0

import torchcps as tc
from experiments.coverage.fermions import lieb_wu
from tests.cells import free
from tests.helpers import distance
from torchcps.formats import results, settings, versions
from torchcps.runs.scans import workers

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture
def copy(tmp_path):
    return lambda name: shutil.copytree(DATA / name, tmp_path / name)


def test_each_format_version_has_its_files():
    for version in {*versions.VERSIONS.values(), settings.VERSION, results.VERSION}:
        assert (DATA / f"v{version}").is_dir()


def test_a_state_of_version_1():
    state = tc.CPS.load(DATA / "v1/state.pt")
    assert (state.width, state.stride, state.period, state.basis) == (6, 3, 6, 0.3)
    assert state.energy("heisenberg()").item() == pytest.approx(-1.742928758, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("version", ["v1", "v2", "v3"])
@pytest.mark.parametrize("method", ["lbfgs", "tdvp", "natural-gradient", "adam"])
def test_an_unfinished_search(method, version, copy, result):
    found = result("resume", copy(f"{version}/ground-{method}"))
    assert found["energy"] == pytest.approx(-1.269768995472, abs=1e-4 if method == "adam" else 1e-9)


def test_a_search_of_version_1_with_a_constant_and_too_few_steps(copy, result):
    for name in ("ground-constant", "ground-max-steps"):
        found = result("resume", copy(f"v1/{name}"), "--max-steps", 500)
        assert found["converged"] and found["energy"] == pytest.approx(5 - 1.272280410081, abs=1e-9)


@pytest.mark.parametrize("version", ["v1", "v2", "v3"])
def test_an_unfinished_quench_and_its_settings(version, copy, result):
    path = copy(f"{version}/quench")
    resumed, again = result("resume", path), result("run", path / "settings.yaml")
    assert resumed["times"] == again["times"] and distance(resumed["rate"], again["rate"]) < 1e-7
    assert (
        distance(resumed["rate"], tc.exact_rate("ising(h=1.5)", "ising(h=0.1)", resumed["times"]))
        < 5e-3
    )


def test_a_scan_of_version_1(copy, result, monkeypatch):
    monkeypatch.delattr(workers, "run_point")  # every point is already there
    path = copy("v1/scan")
    assert Path(result("plot", path)["picture"]).exists()
    assert result("resume", path)["points"][0]["energy"] == pytest.approx(-1.269768995472, abs=1e-9)


def test_an_unfinished_scan_of_version_2(copy, result):
    path = copy("v2/scan")
    kept = {file.name: file.read_bytes() for file in (path / "points").iterdir()}
    points = result("resume", path)["points"]
    assert len(kept) == 2 and [point["h"] for point in points] == [0.5, 1.5, 2]
    assert all((path / "points" / name).read_bytes() == text for name, text in kept.items())
    for point in points:
        assert 0 < point["energy"] - point["exact_energy"] < point["energy_error"] < 1e-7


def test_a_search_of_version_2_between_its_starts(copy, result):
    path = copy("v2/ground-starts")
    short = result("resume", path)
    assert [start["status"] for start in short["starts"]] == ["max-steps"] * 3
    found = result("resume", path, "--max-steps", 500)
    direct = tc.ground_state("ising(h=1)", width=2, bond=2)
    for start, before in zip(found["starts"], short["starts"], strict=True):
        assert start["converged"] and start["steps"] > before["steps"]
    assert found["energy"] == pytest.approx(direct.energy, abs=1e-10)


def test_a_state_survives_saving(tmp_path):
    state = tc.CPS.random(width=3, spin=1, basis="y", seed=0)
    state.save(tmp_path / "state.pt")
    loaded = tc.CPS.load(tmp_path / "state.pt")
    assert loaded.correlator.equal(state.correlator) and repr(loaded) == repr(state)
    with pytest.raises(tc.StorageError, match="Cannot write"):
        state.save(tmp_path / "missing" / "state.pt")


@pytest.mark.slow
def test_the_files_of_version_2_with_a_bond(copy, result):
    state = tc.CPS.load(DATA / "v2/state.pt")
    assert (state.width, state.bond, state.spin) == (1, 2, 1)
    assert state.expect("SzSz").item() == pytest.approx(-4 / 9, abs=1e-7)
    found = result("resume", copy("v2/ground-vumps"))
    assert found["energy"] == pytest.approx(-1.2732363925, abs=1e-9)
    path = result("resume", copy("v2/quench-bond"))
    assert path["bond"] == 4 and distance(path["rate"], path["exact_rate"]) < 1e-5


@pytest.mark.parametrize("version", ["v2", "v3"])
def test_the_files_with_an_accuracy(version, copy, result):
    found = result("resume", copy(f"{version}/ground-accuracy"))
    assert 0 < found["energy"] - found["exact_energy"] < found["energy_error"] < 1e-5
    path = result("resume", copy(f"{version}/quench-accuracy"))
    assert path["converged"] and distance(path["rate"], path["exact_rate"]) < 1e-4


def test_the_files_of_version_2_on_a_lattice(copy, result):
    state = tc.CPS.load(DATA / "v2/site.pt")
    assert state.profile("Ad*A").tolist() == [[1, 0]] and state.lattice == "ladder(2)"
    resumed = result("resume", copy("v2/thermal"))
    direct = tc.thermal(tc.Hamiltonian("-ZZ", lattice="ladder(2)"), [0.1, 0.3])
    assert distance(resumed["free_energy"], direct["free_energy"]) < 1e-6


def test_settings_of_version_2_name_a_table(copy, result):
    path = copy("v2/quench-table")
    for words in (["resume", path], ["run", path / "settings.yaml"]):
        assert result(*words)["observables"]["Y"][-1] == pytest.approx(math.sin(1.5), abs=1e-7)


def test_a_search_of_version_3_that_has_left_an_unstable_state(copy, result):
    path = copy("v3/ground-unstable")
    assert torch.load(path / "last.ckpt")["torchcps"]["search"]["progress"]["checks"]
    found = result("resume", path)
    assert 0 < found["energy"] + 2.2027517 < found["energy_error"] < 3e-4


def test_the_cells_of_version_3(copy, result):
    state = tc.CPS.load(DATA / "v3/cell.pt")
    assert state.layout.is_cell and state.profile("Z").tolist() == [1, -1, -1] * 9
    fields = [1.3, -1.1, 1.4, -1.2, 1.1, -1.5, 1.2, -1.3]
    found = result("resume", copy("v3/ground-cell"))
    assert 0 < found["energy"] - free.ground(fields)[0] < found["energy_error"] < 1e-4
    path = result("resume", copy("v3/quench-cell"))
    exact = free.quenched(fields, [1, 0] * 4, 0.1)[0]
    assert path["observables"]["Z@0"][-1] == pytest.approx(exact, abs=1e-3)


@pytest.mark.slow
def test_finite_systems_of_version_3(result, copy):
    state = tc.CPS.load(DATA / "v3/finite.pt")
    assert state.profile("Z").tolist() == pytest.approx([1, -1] * 7)
    assert state.order != tuple(range(14))
    model = tc.Hamiltonian("-ZZ + 2*X + uniform(0, 1, 0)*Z", length=13)
    found = result("resume", copy("v3/ground-finite"))
    assert abs(found["energy"] - tc.ground_state(model).energy) < found["energy_error"] < 1e-4
    path = result("resume", copy("v3/quench-finite"))
    assert path["rate"][-1] == pytest.approx(tc.evolve("up", model, [0.2])["rate"][0], abs=1e-3)


@pytest.mark.slow
def test_the_sectors_of_version_3(result, copy):
    state = tc.CPS.load(DATA / "v3/sectors.pt")
    assert state.symmetry == "N,SU2"
    assert state.energy("hubbard(U=3)").item() == pytest.approx(-0.5)
    found = result("resume", copy("v3/ground-sectors"))
    assert 0 < found["energy"] - lieb_wu(6) < found["energy_error"] < 1e-3
    path = result("resume", copy("v3/quench-sectors"))
    assert path["observables"]["Z@0"][-1] == pytest.approx(j0(2.4), abs=1e-3)


def test_the_plane_of_version_3(result, copy):
    assert abs(tc.CPS.load(DATA / "v3/plane.pt").expect("Y").item() - 1) < 1e-12
    found = result("resume", copy("v3/ground-plane"))
    assert (
        found["converged"] and abs(found["energy"] + 2 + 1 / 8 + 1 / 1536) < found["energy_error"]
    )
    assert abs(result("resume", copy("v3/quench-plane"))["observables"]["X"][-1] - 0.9236) < 1e-3
