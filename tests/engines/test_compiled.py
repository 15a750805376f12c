"""The compiled engine against the torch engine, which shares none of its arithmetic."""

import copy
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import torchcps as tc
from tests.helpers import distance
from torchcps.engines.backend import Backend
from torchcps.engines.compiled import job
from torchcps.engines.engine import SolverState
from torchcps.engines.schedule import Schedule
from torchcps.linalg.runge_kutta import TABLEAUX
from torchcps.linalg.thresholds import THRESHOLDS, using

pytestmark = pytest.mark.filterwarnings("ignore:The (quench|rate) is")

SHAPES = [
    (0.5, {"width": 2}),
    (0.5, {"width": 5}),
    (0.5, {"width": 11}),
    (0.5, {"overlap": 3}),
    (0.5, {"overlap": 5}),
    (0.5, {"width": 6, "stride": 2, "basis": 0.4}),
    (1, {"width": 3}),
    (1, {"width": 7}),
    (1.5, {"width": 3}),
    (0.5, {"width": 1, "bond": 9}),
    (0.5, {"width": 3, "bond": 3}),
    (1, {"width": 2, "stride": 2, "bond": 5}),
    (0.5, {"width": 2, "stride": 2, "bond": 1}),
]


@pytest.fixture(autouse=True)
def on_the_cpu(device):
    if device != "cpu":
        pytest.skip("the compiled engine runs on the CPU")


@pytest.fixture(params=[1, 2, 3], ids="{} threads".format)
def threads(request):
    torch.set_num_threads(request.param)
    with (
        using(replace(THRESHOLDS, threaded_pass=0, released_space=0)),
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setattr(job, "WORK_PER_THREAD", 1)
        yield
    torch.set_num_threads(1)


def random_model(spin, seed, real=False):
    """Six random words, of which some are longer than most plaquettes."""
    random = np.random.default_rng(seed)
    names = ["Sx", "Sz"] if real else ["Sx", "Sy", "Sz"]
    words = []
    for length in (1, 1, 2, 2, 3, 3):
        sites = np.sort(random.choice(7, length, replace=False))
        factors = "*".join(f"{random.choice(names)}[{site}]" for site in sites)
        words.append(f"({random.normal():.3f})*{factors}")
    return tc.Hamiltonian(" + ".join(words), spin=spin)


def both_engines(model, state, real=False):
    layout, tensor = state.layout, state.environment().correlator.detach()
    tensor = tensor.real.contiguous() if real else tensor
    schedule = Schedule(model, layout.frame, layout.stride)
    for name in ("torch", "compiled"):
        engine = Backend(engine=name).build(schedule, layout, tensor)
        yield engine, engine.evaluate(tensor, 0.0, SolverState())


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize(("spin", "shape"), SHAPES, ids=str)
def test_an_evaluation_agrees(spin, shape, real, threads):
    seed = SHAPES.index((spin, shape))
    state = tc.CPS.random(spin=spin, seed=seed, **shape)
    (first, a), (second, b) = both_engines(random_model(spin, seed, real), state, real)
    assert a.environment.norm_per_site(a.tangent - b.tangent) < 1e-12
    assert distance(a.environment.density, b.environment.density) < 1e-12
    assert abs(a.energy - b.energy) < 1e-12
    assert abs(first.variance_per_site(a, 0.0) - second.variance_per_site(b, 0.0)) < 1e-12


@pytest.mark.parametrize("integrator", TABLEAUX)
@pytest.mark.parametrize("shape", [{"width": 10}, {"overlap": 2}, {"width": 2, "bond": 3}], ids=str)
@pytest.mark.parametrize("factor", [-1j, -0.5])
@pytest.mark.parametrize("threads", [1, 2], indirect=True)
def test_a_driven_step_agrees(shape, integrator, factor, threads):
    model = tc.Hamiltonian("-ZZ + cos(3*t)*X + t*XIY + 0.2*Z")
    (a, first, energies), (b, second, others) = (
        engine.runge_kutta_step(TABLEAUX[integrator], point, 0.0, 0.03, factor, 0.02)
        for engine, point in both_engines(model, tc.CPS.random(seed=1, **shape))
    )
    assert distance(a.correlator, b.correlator) < 1e-12 and distance(first, second) < 1e-12
    assert distance(energies, others) < 1e-12 and min(first) > 1e-9


@pytest.mark.parametrize(("spin", "shape"), SHAPES[1::2], ids=str)
def test_the_measurements_of_a_quench_agree(spin, shape, threads):
    observe = ["rate", "entropy", "Sx + 2", "Sp[0]*Sz[3]", "Sz[0]*Sy[1]@1", "t*Sz"]
    state, model = tc.CPS.random(spin=spin, seed=2, **shape), random_model(spin, 2)
    a, b = (
        tc.evolve(state, model, [0.005, 0.01], observe, tol=1e-12, engine=name)
        for name in ("torch", "compiled")
    )
    for name in observe:
        assert distance(a[name], b[name]) < 1e-12
    assert np.allclose(a["rate_noise"], b["rate_noise"], rtol=0.1, atol=1e-6)


@pytest.mark.parametrize("model", ["ising(h=1)", "ising(h=1.5) + 0.2*(XY - YX) + 0.3*Y"])
@pytest.mark.parametrize("shape", [{"width": 6}, {"overlap": 2}, {"width": 1, "bond": 4}], ids=str)
@pytest.mark.parametrize("threads", [1, 2], indirect=True)
def test_searches_agree(model, shape, threads):
    a, b = (
        tc.ground_state(model, starts=1, engine=name, **shape) for name in ("torch", "compiled")
    )
    assert b.converged and abs(a.energy - b.energy) < 1e-12 and b.steps < 1.5 * a.steps + 5


def test_no_sum_depends_on_the_timing_of_threads(threads):
    state = tc.CPS.random(width=12, seed=0)
    first, *others = (tc.evolve(state, "heisenberg()", [0.02], ["X"]) for _ in range(4))
    for path in others:
        assert torch.equal(path.state.correlator, first.state.correlator)
        assert path["X"] == first["X"] and path["projection_error"] == first["projection_error"]


def test_a_failed_solve_falls_back_on_torch(monkeypatch):
    state = tc.CPS.random(width=6, seed=0)
    expected = tc.evolve(state, "ising(h=1)", [0.05], ["X"], engine="torch")
    monkeypatch.setattr(job, "iteration_limit", lambda layout: 0)
    assert distance(tc.evolve(state, "ising(h=1)", [0.05], ["X"])["X"], expected["X"]) < 1e-12


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"engine": "numba"}, "compiled"),
        ({"engine": "compiled", "gram": "bicgstab"}, "runs in torch"),
        ({"engine": "compiled", "kernel": "sweep"}, "runs in torch"),
    ],
)
def test_an_engine_that_cannot_serve_is_refused(options, cause):
    with pytest.raises(tc.InputError, match=cause):
        tc.tangent(tc.CPS.random(overlap=1), "X", **options)


@pytest.mark.slow
def test_workers_that_start_at_once_share_a_cache_outside_the_install(tmp_path):
    """Nothing is written beside the code. A home that cannot hold a folder costs nothing either."""
    package = shutil.copytree(
        Path(tc.__file__).parent,
        tmp_path / "install" / "torchcps",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    files, home = set(package.rglob("*")), tmp_path / "home"
    home.write_text("a file")
    places = {"XDG_CACHE_HOME": str(home), "TMPDIR": str(tmp_path), "NUMBA_CACHE_DIR": ""}
    script = "from torchcps.engines.compiled import plain; print(plain.pair.address > 0)"

    def start():
        return subprocess.Popen(
            [sys.executable, "-B", "-c", script],
            cwd=package.parent,
            env=os.environ | places,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    first = [worker.communicate() for worker in [start(), start()]]
    assert [out for out, _ in first] == ["True\n"] * 2
    assert any("compiling" in err for _, err in first)
    assert start().communicate() == ("True\n", "")
    for spoilt in tmp_path.glob("torchcps-*/**/*.nbc"):
        spoilt.write_bytes(spoilt.read_bytes()[:50])
    out, err = start().communicate()
    assert out == "True\n" and "compiling" in err
    assert start().communicate() == ("True\n", "")
    assert set(package.rglob("*")) == files


def test_only_a_single_state_forgets():
    ghz = torch.eye(2, dtype=torch.complex128).diag_embed()[None]  # all up, or all down
    neel = ghz.flip(-1)
    single = tc.CPS.random(width=1, bond=2, seed=0)
    engine, point = list(both_engines(tc.Hamiltonian("ZZ"), single))[1]
    assert [engine.is_injective(tensor) for tensor in (point.correlator, ghz, neel)] == [
        True,
        False,
        False,
    ]


def test_a_copy_of_a_module_has_buffers_of_its_own():
    state = tc.CPS.random(width=4, seed=0)
    for module in (
        tc.GroundStateModule("ising(h=1.5)", width=4),
        tc.QuenchModule(state, "ising(h=1)", [0, 0.1], ["X", "rate"]),
    ):
        module._task.step()
        twin, states = copy.deepcopy(module), []
        for each in (module, twin):
            while not each.done:
                each._task.step()
            states.append(each.result().state.correlator)
        assert torch.equal(*states)


@pytest.mark.parametrize("engine", ["compiled", "torch"])
def test_units_do_not_matter_until_they_are_refused(engine):
    steps = [
        tc.ground_state(f"{unit}*(-ZZ + 1.5*X)", 2, engine=engine).steps
        for unit in (1, 1e-40, 1e100)
    ]
    assert max(steps) - min(steps) <= 1
    with pytest.raises(tc.InputError, match="other units"):
        tc.ground_state("1e-170*(-ZZ + X)", 2, engine=engine)
    state = tc.CPS.random(width=3, seed=0)
    usual, tiny = (
        tc.evolve(state, f"{unit}*(-ZZ + X)", [0.1 / unit], ["X"], engine=engine)["X"]
        for unit in (1, 1e-170)
    )
    assert distance(usual, tiny) < 1e-7
