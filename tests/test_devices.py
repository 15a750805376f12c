"""Device handling, checked without a GPU.

None of this shows that the code runs on one: `pytest --device cuda` does.
"""

import inspect
from dataclasses import replace

import pytest
import torch
from torch.overrides import TorchFunctionMode

import torchcps as tc
from tests.cells.test_states import random_cell
from tests.helpers import distance
from torchcps.linalg.devices import resolve_device
from torchcps.linalg.thresholds import THRESHOLDS, using
from torchcps.states.cells import as_a_cell

NAMES = (
    "zeros",
    "ones",
    "empty",
    "full",
    "eye",
    "arange",
    "linspace",
    "rand",
    "randn",
    "randint",
    "tensor",
    "as_tensor",
)
CREATORS = {getattr(torch, name) for name in NAMES}


class DemandDevice(TorchFunctionMode):
    """Notes each tensor that the library creates without saying where."""

    def __init__(self):
        super().__init__()
        self.seen, self.careless = 0, set()

    def __torch_function__(self, function, types, arguments=(), options=None):
        caller = inspect.currentframe().f_back
        if function in CREATORS and caller.f_globals["__name__"].startswith("torchcps"):
            self.seen += 1
            if (options or {}).get("device") is None:
                self.careless.add(f"{caller.f_code.co_filename}:{caller.f_lineno}")
        return function(*arguments, **(options or {}))


@pytest.mark.parametrize(
    "shape", [{"overlap": 3}, {"overlap": 7}, {"width": 9}, {"width": 3, "bond": 2}]
)
def test_every_new_tensor_names_its_device(shape):
    with DemandDevice() as mode:
        state = tc.ground_state("heisenberg() + 0.1*XY", **shape, starts=1, tol=0.1).state
        tc.evolve(
            tc.CPS.product("up", **shape),
            "ising(h=t)",
            [0.01],
            ["rate", "X", "entropy", "correlation_length"],
            tol=1e-3,
        )
        (state.energy("ZZ") + state.entropy() + state.structure_factor("X", [1]).sum()).backward()
        (
            state.correlation("X", "X", 12),
            state.density_matrix(2),
            state.sample(2, 4),
            state.string_order("Z", "X + Z", [8]),
        )
        state.ring(state.period), state.amplitude([0] * state.period), state.variance("ZZ")
        model = tc.Hamiltonian("h*ZZ + XX", h=torch.tensor(1.0, requires_grad=True))
        path = tc.evolve(state, model, [0.01], ["X"], tol=1e-3, engine="torch", differentiable=True)
        (path.tensors["X"] + path.tensors["energy"]).sum().backward()
        tc.tangent(tc.CPS.random(2, seed=0), "X", gram="bicgstab")
        tc.mps_evolve(tc.mps_ground_state("ising(h=2)", 2).state, "ZZ", [0.1])
    assert mode.seen > 100 and not mode.careless


@pytest.fixture(scope="module")
def lazy():
    backend = pytest.importorskip("torch._lazy.ts_backend")
    backend.init()
    return "lazy"


@pytest.mark.parametrize(
    ("shape", "kernel"),
    [({"overlap": 2}, "dense"), ({"overlap": 2}, "grouped"), ({"width": 3}, "sweep")],
)
def test_a_second_device_computes_the_same(shape, kernel, lazy):
    here, there = (tc.CPS.random(**shape, seed=0, device=device) for device in ("cpu", lazy))
    vector = tc.tangent(there, "ising(h=1) + 0.2*XY", kernel=kernel)
    assert (
        vector.device.type == lazy
        and distance(vector, tc.tangent(here, "ising(h=1) + 0.2*XY")) < 1e-12
    )
    assert distance(there.requires_grad_(False).expect("XY"), here.expect("XY")) < 1e-12


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The search did not converge")
def test_the_steppers_run_on_a_second_device(lazy):
    def run(device):
        found = tc.ground_state("ising(h=1)", 1, max_steps=2, device=device, engine="torch")
        path = tc.evolve(
            found.state, "ising(h=2)", [0.01], ["rate", "X", "entropy"], tol=1e-3, engine="torch"
        )
        assert path.state.device.type == device
        return [
            found.energy,
            *(path[name][0] for name in ("rate", "X", "entropy", "projection_error")),
        ]

    assert distance(run("cpu"), run(lazy)) < 1e-9  # L-BFGS steers in float32


def test_states_move_between_devices_through_files(lazy, tmp_path):
    tc.CPS.random(2, seed=0, device=lazy).save(tmp_path / "state.pt")
    assert torch.load(tmp_path / "state.pt", weights_only=True)["correlator"].device.type == "cpu"
    loaded = tc.CPS.load(tmp_path / "state.pt", device=lazy)
    assert (
        loaded.device.type == lazy
        and distance(loaded.correlator, tc.CPS.random(2, seed=0).correlator) == 0
    )


def test_auto_never_picks_a_device_without_float64(monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert resolve_device("auto").type in ("cpu", "cuda")
    with pytest.raises(tc.InputError, match="missing or has no float64"):
        resolve_device("mps")


NO_KERNELS = RuntimeError("CUDA error: no kernel image is available for execution on the device")
FULL = [torch.OutOfMemoryError("CUDA out of memory."), RuntimeError("CUDA error: out of memory")]


@pytest.fixture
def gpus(monkeypatch):
    """Mock GPUs, which allocate, and then compute or raise the error given for each."""

    def install(*faults):
        class Probe:
            def __init__(self, device):
                self.device = torch.device("cuda", device.index or 0)

            def __add__(self, number):
                if fault := faults[self.device.index]:
                    raise fault
                return torch.ones(1, device="cpu")

        def zeros(*size, device=None, **options):
            is_gpu = device is not None and torch.device(device).type == "cuda"
            return Probe(device) if is_gpu else real(*size, device=device, **options)

        real = torch.zeros
        monkeypatch.setattr(torch, "zeros", zeros)
        monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: len(faults))

    return install


@pytest.mark.parametrize(
    ("faults", "chosen", "cause"),
    [
        ([NO_KERNELS], "cpu", "no kernel image"),
        ([NO_KERNELS, None], "cuda:1", "cuda:0"),
        (FULL, "cpu", "out of memory"),
    ],
)
def test_auto_passes_over_a_gpu_that_cannot_compute(faults, chosen, cause, gpus):
    gpus(*faults)
    with pytest.warns(RuntimeWarning, match=cause):
        assert resolve_device("auto") == torch.device(chosen)


@pytest.mark.parametrize(
    ("fault", "expected", "cause"),
    [(NO_KERNELS, 2, "no kernel image"), *((fault, 1, "out of memory") for fault in FULL)],
)
def test_a_chosen_gpu_that_cannot_compute_gets_its_true_cause(
    fault, expected, cause, gpus, command
):
    gpus(fault)
    code, _, err = command("ground", "--model", "X", "--overlap", 1, "--device", "cuda")
    assert code == expected and cause in err and "missing" not in err


@pytest.mark.filterwarnings("ignore:The search did not converge")
def test_a_bond_runs_on_a_second_device(lazy):
    def run(device):
        found = tc.ground_state("ising(h=1)", width=2, bond=2, max_steps=1, device=device)
        path = tc.evolve(found.state, "ising(h=2)", [0.001], ["X"], tol=1e-2, trust_every=0)
        assert path.state.device.type == device
        return [found.energy, path["X"][0]]

    assert distance(run("cpu"), run(lazy)) < 1e-8


@pytest.mark.slow
def test_the_adjoint_runs_on_a_second_device(lazy):
    def slope(device):
        state = tc.CPS.random(1, seed=0, device=device).requires_grad_(False)
        h = torch.tensor(1.0, dtype=torch.float64, requires_grad=True, device="cpu")
        model = tc.Hamiltonian("ising(h=h)", h=h)
        one_step = {"tol": 1e-2, "integrator": "rkf45", "trust_every": 0, "engine": "torch"}
        path = tc.evolve(state, model, [0.001], ["X"], **one_step, differentiable=True)
        return torch.autograd.grad(path.tensors["X"].sum(), h)[0]

    assert distance(slope("cpu"), slope(lazy)) < 1e-10


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The search did not converge")
def test_a_cell_runs_on_a_second_device(lazy):
    def run(device):
        first = random_cell((2, 2, 2)).to(device)
        found = tc.ground_state("-ZZ + [1, 2, 3]*X", initial=first, max_steps=1)
        path = tc.evolve(found.state, "ising(h=2)", [0.001], ["X"], tol=1e-2, trust_every=0)
        assert path.state.layout.is_cell and path.state.device.type == device
        return [found.energy, path["X"][0]]

    assert distance(run("cpu"), run(lazy)) < 1e-8


def test_every_new_tensor_of_a_cell_names_its_device():
    model = "XX + YY + [2.3, -2.1, 2.4, -2.2, 2.1, -2.5]*Z"
    with DemandDevice() as mode, using(replace(THRESHOLDS, numpy_on_cpu=False)):
        found = tc.ground_state(model, accuracy=1e-2)
        state = found.state.in_layout(as_a_cell(found.state.layout, 6))
        tc.evolve(state, "ZZ", [0.01], ["rate", "X", "entropy"], tol=1e-3)
        (state.energy(model) + state.variance(model)).backward()
    assert mode.seen > 100 and not mode.careless
