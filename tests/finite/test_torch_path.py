"""What a GPU would run, on the CPU: torch in place of NumPy, and a device for each new tensor."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import torchcps as tc
from tests.helpers import distance
from tests.test_devices import DemandDevice
from torchcps.linalg.thresholds import THRESHOLDS, using


def everything(sites):
    h = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    model = tc.Hamiltonian("-ZZ + h*X + 0.3*XY@1", h=h, length=sites)
    found = tc.ground_state(model, accuracy=1e-8)
    found.expect("X").backward()
    values = [found.energy, h.grad.item(), *tc.excitations(found, accuracy=1e-3).energies]
    options = {"differentiable": True, "accuracy": 1e-3, "width": 1 if sites > 12 else None}
    for text in ("ZZ + h*t*X", "Z*Z[2] + h*X"):
        driven = tc.Hamiltonian(text, h=h, length=sites)
        path = tc.evolve("up", driven, [0.3], ["profile(Y)", "entropy"], **options)
        total = path.tensors["profile(Y)"].sum() + path.tensors["entropy"].sum()
        values += [total.item(), torch.autograd.grad(total, h)[0].item()]
    close = tc.Positions([0, 0.1, *range(1, sites - 1)])
    atoms = tc.Hamiltonian("rydberg(omega=1, delta=0, range=1.5)", lattice=close)
    values += [*tc.evolve("down", atoms, [0.3], ["Z"], width=options["width"], accuracy=1e-3)["Z"]]
    found.state.sample(2), found.state.correlation("X", "Z"), found.state.entropies()
    return [*values, *tc.thermal(model, [0.1], accuracy=1e-3)["energy"]]


@pytest.mark.filterwarnings("ignore:The gradient of a function")
@pytest.mark.parametrize("sites", [4, pytest.param(13, marks=pytest.mark.slow)])
def test_torch_gives_what_numpy_gives(sites):
    with using(replace(THRESHOLDS, numpy_on_cpu=False)), DemandDevice() as mode:
        in_torch = everything(sites)
    assert mode.seen and not mode.careless
    assert np.isfinite(in_torch).all() and distance(in_torch, everything(sites)) < 1e-3
