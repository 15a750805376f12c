"""A run folder whose settings.yaml its user has edited."""

from pathlib import Path

import pytest

import torchcps as tc
from torchcps.runs import resume
from torchcps.runs.settings.file import read_settings

pytestmark = pytest.mark.filterwarnings("default:.*edited file is kept")

FILE = Path("run/settings.yaml")
MODEL = ["--model", "-ZZ + 0.5*X", "--overlap", 1, "--out", "run"]
QUENCH = ["quench", *MODEL, "--state", "+x", "--time", 0.2]
SCAN = ["scan", *MODEL, "--vary", "seed=0,1"]


def edit(old, new):
    assert old in FILE.read_text()
    FILE.write_text(FILE.read_text().replace(old, new))
    return FILE.read_text()


@pytest.mark.parametrize(
    "words",
    [QUENCH, ["ground", *MODEL], SCAN, ["compare", *MODEL, "--max-steps", 2]],
    ids=lambda w: w[0],
)
def test_an_edit_that_would_spoil_the_work_is_refused_and_kept(words, result, command):
    first = result(*words)
    edit("0.5*X", "0.7*X")
    text = edit("overlap: 1", "overlap: 2")
    code, _, err = command("resume", "run")
    assert code == 2 and FILE.read_text() == text
    assert "model is '-ZZ + 0.7*X'" in err and "overlap is 2 and was 1" in err
    assert "torchcps run run/settings.yaml" in err

    text = edit("overlap: 2", "overlap: [")
    code, _, err = command("resume", "run")
    assert code == 2 and "move it away" in err and FILE.read_text() == text
    FILE.unlink()
    assert result("resume", "run") == first


def test_an_edited_time_is_followed_and_comments_stay(result):
    result(*QUENCH)
    text = edit("time: 0.2", "# for figure 3\ntime: 0.3  # was too short")
    assert result("resume", "run")["times"][-1] == 0.3 and FILE.read_text() == text
    assert result("resume", "run", "--time", 0.4, "--threads", 1)["times"][-1] == 0.4
    assert "# for figure 3\n# was too short\ntime: 0.4\n" in FILE.read_text()
    assert read_settings(FILE).threads == 1 and not list(Path("run").glob("settings.yaml.*"))


@pytest.mark.parametrize(("encoding", "time"), [("utf-8", 0.3), ("utf-16", 0.2)])
def test_an_edit_that_must_give_way_is_copied(encoding, time, result, command):
    result(*QUENCH)
    FILE.write_text(edit("time: 0.2", f"time: {time}  # mine"), encoding=encoding)
    before = FILE.read_bytes()
    code, _, err = command("resume", "run", "--time", 0.4)
    assert code == 0 and "kept as run/settings.yaml.1" in err
    assert Path("run/settings.yaml.1").read_bytes() == before and read_settings(FILE).time == 0.4


def test_a_kill_between_the_settings_and_the_checkpoint_blocks_nothing(
    result, command, monkeypatch
):
    def die(*arguments):
        raise KeyboardInterrupt

    result(*QUENCH)
    with monkeypatch.context() as patch:
        patch.setattr(resume, "run_to_end", die)
        assert command("resume", "run", "--time", 0.4)[0] == 130
    assert result("resume", "run")["times"][-1] == 0.4


def test_a_scan_follows_an_edited_grid_and_keeps_comments(result):
    result(*SCAN)
    text = edit("  - 1\n", "  - 1  # the odd one\n  - 2\n")
    assert [point["seed"] for point in result("resume", "run")["points"]] == [0, 1, 2]
    assert FILE.read_text() == text
    result("scan", *MODEL, "--vary", "seed=0:3")
    assert "# the odd one" in FILE.read_text() and read_settings(FILE).vary == {
        "seed": [0, 1, 2, 3]
    }


def test_flags_that_match_an_edited_file_do_not_inherit_old_points(result, command):
    result(*SCAN)
    edit("0.5*X", "0.7*X")
    code, _, err = command(*SCAN, "--model", "-ZZ + 0.7*X")
    assert code == 2 and "another model" in err


@pytest.mark.parametrize("words", [["quench"], ["scan", "--vary", "seed=0"]], ids=lambda w: w[0])
def test_a_moved_folder_with_a_saved_state_counts_as_unedited(words, result):
    tc.CPS.random(1, seed=0).save("state.pt")
    first = result(*words, *MODEL, "--state", "state.pt", "--time", 0.1)
    text = FILE.read_text()
    Path("run").rename("moved")
    assert result("resume", "moved") == first | {"folder": "moved"}
    assert Path("moved/settings.yaml").read_text() == text
