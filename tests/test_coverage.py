"""The coverage benchmark writes the chains that it solves, and judges fairly."""

import math

import numpy as np
import pytest

import torchcps as tc
from experiments.coverage import free_fermions as exact
from experiments.coverage.cases import Comparison, draw_case
from experiments.coverage.frames import Frame
from experiments.coverage.scores import judged


@pytest.mark.parametrize("index", [*range(14), *range(1000, 1006), *range(2000, 2008)])
def test_a_case_is_one_line_that_follows_from_its_seed_and_index(index):
    code = draw_case(0, index, 4).code
    assert code == draw_case(0, index, 4).code and "\n" not in code
    compile(code, "case", "exec")


@pytest.mark.parametrize("seed", range(8))
def test_a_turned_frame_keeps_the_physics_and_the_sense_of_time(seed):
    frame = Frame.draw(np.random.default_rng(seed))
    start = eval(frame.polarised(-1))
    start = tc.CPS.product(start, width=1) if isinstance(start, str) else start
    assert start.expect(frame.text(exact.Chain(h=1))).item() == pytest.approx(-1)
    x, y, z = (f"({frame.spin(axis)})" for axis in "XYZ")
    assert complex(start.expect(f"{x}*{y}*{z}").item()) == pytest.approx(1j)


@pytest.mark.parametrize(
    ("value", "bar", "ratio"),
    [([1.1, 1.4], [0.2, 0.1], 4), (1, 0, 0), (math.inf, math.inf, 0), (math.nan, 1, math.inf)],
)
def test_a_comparison_counts_at_its_worst_entry(value, bar, ratio):
    assert judged(Comparison(value, bar, 1, 1e-11))["error / bar"] == pytest.approx(ratio)
