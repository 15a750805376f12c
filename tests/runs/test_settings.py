import pytest

import torchcps as tc
from torchcps.runs.settings import values
from torchcps.runs.settings.checks import make_settings
from torchcps.runs.settings.file import read_settings, settings_text
from torchcps.runs.settings.options import read_axes

CLEAN = """\
command: scan
model: -ZZ + h*X + g*Z
overlap: 4
tol: 1.0e-08
max_steps: 50
set: {g: 0.5}
vary:
  h: 1:2:3
"""
MEANT = make_settings(
    "scan",
    {
        "model": "-ZZ + h*X + g*Z",
        "overlap": 4,
        "tol": 1e-8,
        "max_steps": 50,
        "set": {"g": 0.5},
        "vary": {"h": [1, 1.5, 2]},
    },
)


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "file.yaml").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return read_settings(tmp_path / "file.yaml")

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(
            CLEAN.encode(encoding)
            for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("1.0e-08", "1e-8"),
        CLEAN.replace("1.0e-08", "'1E−8'").replace(": 4", ': "4"'),
        CLEAN.replace("max_steps", "max-steps").replace("  h", "\th").replace(": 4", ":\u00a04"),
        CLEAN.replace("{g: 0.5}", "g=1/2").replace("1:2:3", "[1, 1.5, 2]") + "seed:\n",
        f"```yaml\n{CLEAN}```\n",
        settings_text(MEANT),
    ],
)
def test_files_as_people_save_them(content, read):
    assert read(content) == MEANT


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.replace("overlap", "overlpa"), "Did you mean 'overlap'"),
        (CLEAN.replace("command", "comand"), "meant to be 'command'"),
        (CLEAN + "overlap: 5\n", "twice"),
        (CLEAN + "max-steps: 5\n", "twice"),
        (CLEAN + "version: 3\n", "newer torchcps"),
        (CLEAN + "time_limit: 2\n", "belongs to compare"),
        (CLEAN.replace("0.5", "'0,5'"), "decimals with a point"),
        (CLEAN.replace(": 4", ": 4.5"), "overlap: expected a whole number"),
        (CLEAN.replace("1.0e-08", ".nan"), "tol: expected a number"),
        (CLEAN.replace("-ZZ", "[1, 2*ZZ"), "not valid YAML.*In line 2, the brackets"),
        ((CLEAN + "# Néel\n").encode("cp1252"), "Line 9 is neither UTF-8"),
        ("", "lines of the form"),
        ("- 1\n", "lines of the form"),
        ("a: &a [1]\nb: *a\n", "alias"),
        ("a: " + "[" * 5000, "not valid YAML"),
    ],
    ids=range(15),
)
def test_bad_files_get_their_cause(content, cause, read):
    with pytest.raises(tc.InputError, match=cause):
        read(content)


def test_grids_hold_both_ends_and_round_numbers():
    assert (
        values.grid("0.5:1.5:21")[::7] == [0.5, 0.85, 1.2] and values.grid("0.5:1.5:21")[-1] == 1.5
    )
    assert values.grid("2:5", values.size) == [2, 3, 4, 5]
    assert read_axes("basis=z,90deg,seed=0:1") == {
        "basis": ["z", pytest.approx(1.5707963)],
        "seed": [0, 1],
    }
