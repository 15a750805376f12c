"""A program for release 0.2. `program.json` holds what it printed there. Never change either."""

import json
import math

import torch
from lightning.pytorch import Trainer

import torchcps as tc


def ground_states():
    found = tc.ground_state("ising(h=1.5)", accuracy=1e-10)
    given = tc.ground_state("ising(h=0.6)", overlap=2, starts=2, seed=3)
    ladder = tc.ground_state(tc.Hamiltonian("-ZZ - 4*X", lattice="ladder(2)"), accuracy=1e-8)
    listed = tc.ground_state(tc.Hamiltonian("-ZZ + h*X", h=[2, 3, 2.5, 3, 2]), accuracy=1e-8)
    yield from (one.energy for one in (found, given, ladder, listed))
    yield from (found.state.correlation("Z", "Z", 2)[2], found.state.entropy(), found.expect("X"))
    yield from (given.energy - given.energy_error < tc.exact_energy("ising(h=0.6)"), given.variance)
    yield from (len(given.starts), given.starts[1].converged, given.history["start"][-1])
    yield tc.to_tenpy(listed.state).expectation_value("Sx")[1]
    yield tc.excitations(found, [math.pi / 2]).energies[0, 0]
    yield tc.mps_ground_state("ising(h=2)", 4).energy


def a_chosen_state_is_trained():
    state = tc.ground_state(tc.Hamiltonian("-ZZ + h*X", h=[2, 3]), accuracy=1e-6).state
    optimizer = tc.NaturalGradient(state.parameters(), lr=0.02)
    for _ in range(3):
        optimizer.zero_grad()
        state.energy("-ZZ + 2.5*X").backward()
        optimizer.step()
    yield state.correlator.is_complex()
    yield tc.ground_state("-ZZ + 2.5*X", initial=state, accuracy=1e-8).energy


def quenches():
    start = tc.ground_state("ising(h=1.5)", overlap=2).state
    path = tc.evolve(start, "ising(h=0.1)", [0, 0.2], ["rate", "X"])
    yield from (path["rate"][-1], path["X"][-1], path.steps > 0, "X" in path.errors)
    drive = tc.Hamiltonian("-ZZ + h*X", h=tc.Pulse([0, 0.3], [0.0, 1.0]))
    yield tc.evolve("+x", drive, [0.3], ["X"], accuracy=1e-5)["X"][-1]
    yield tc.thermal("ising(h=1)", [0.5], accuracy=1e-5)["free_energy"][-1]
    module = tc.QuenchModule(tc.CPS.product("+x", overlap=2), "-ZZ", [0.2], ["X"])
    Trainer(devices=1, max_epochs=-1, barebones=True).fit(module)
    yield module.result()["X"][-1]


def gradients():
    h = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    model = tc.Hamiltonian("-ZZ + h*X", h=h)
    yield torch.autograd.grad(tc.ground_state(model, overlap=2).expect("X"), h)[0]
    path = tc.evolve(tc.CPS.product("up", overlap=2), model, [0.3], ["Z"], differentiable=True)
    yield torch.autograd.grad(path.tensors["Z"][-1], h)[0]


def results():
    parts = ground_states, a_chosen_state_is_trained, quenches, gradients
    return {
        part.__name__: [float(torch.as_tensor(x, dtype=torch.float64).detach()) for x in part()]
        for part in parts
    }


if __name__ == "__main__":
    print(json.dumps(results(), indent=1))
