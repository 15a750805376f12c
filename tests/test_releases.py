"""A program for a release keeps working. The samples were written by that release."""

import json
from pathlib import Path

import pytest

from tests.data.v2 import program
from tests.data.write_interface import interface

RELEASE = Path(__file__).parent / "data/v2"


@pytest.mark.slow
def test_a_program_of_release_0_2_gives_what_it_gave():
    expected = json.loads((RELEASE / "program.json").read_text())
    for name, values in program.results().items():
        assert values == pytest.approx(expected[name], abs=2e-5), name


def test_every_call_of_release_0_2_is_still_valid():
    old, new = json.loads((RELEASE / "interface.json").read_text()), interface()
    for command, flags in old["flags"].items():
        assert flags and set(flags) <= set(new["flags"][command])
    for name, before in old["callables"].items():
        now = new["callables"][name]
        by_position = [[p[0] for p in parameters if p[1]] for parameters in (before, now)]
        assert by_position[0] == by_position[1][: len(by_position[0])], name
        assert {p[0] for p in before} <= {p[0] for p in now}, name
        assert {p[0] for p in now if p[2]} <= {p[0] for p in before if p[2]}, name
