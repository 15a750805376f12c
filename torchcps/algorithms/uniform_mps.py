"""Ground states and quenches of the uniform MPS, by the steppers that drive the CPS."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchcps.algorithms.descent import ImaginaryTime
from torchcps.algorithms.lbfgs import LBFGS
from torchcps.algorithms.real_time import RealTime, choose_integrator
from torchcps.algorithms.search import RELATIVE_TOLERANCE
from torchcps.algorithms.starts import choose_twist
from torchcps.algorithms.trajectory import Trajectory, read_times
from torchcps.errors import InputError, one_of, positive_number, whole_number
from torchcps.kernels.memory import require_bytes
from torchcps.linalg.devices import Device, resolve_device
from torchcps.models.flips import per_stride, require_fit
from torchcps.models.frame import Frame
from torchcps.models.operator import Operator, as_hamiltonian, as_operator, size
from torchcps.models.terms import cell_of, constant_of, without_constant
from torchcps.mps.contractions import MPSField
from torchcps.mps.uniform import UniformMPS
from torchcps.states.construction import make_generator


@dataclass(frozen=True)
class MPSGroundState:
    state: UniformMPS
    energy: float
    converged: bool
    gradient_norm: float
    steps: int


def mps_ground_state(
    hamiltonian: Operator | str,
    bond_dimension: int,
    *,
    method: str = "lbfgs",
    seed: int | None = 0,
    tol: float | None = None,
    max_steps: int = 5000,
    device: Device = None,
) -> MPSGroundState:
    """Minimise the energy over uniform MPS from a random start, by "lbfgs" or imaginary-time "tdvp"."""
    hamiltonian, bond, target = (
        as_hamiltonian(hamiltonian),
        whole_number("bond_dimension", bond_dimension),
        resolve_device(device),
    )
    terms, levels = without_constant(hamiltonian.terms_at()), hamiltonian.levels
    sites, scale = cell_of(terms), size(terms)
    require_bytes(
        16 * levels**sites * (50 * bond**2 + levels**sites),
        f"An MPS of bond dimension {bond}",
        target,
    )
    frame = choose_twist(terms, Frame(levels), sites)
    tensor = torch.randn(
        bond,
        levels**sites,
        bond,
        dtype=torch.complex128,
        generator=make_generator(seed),
        device="cpu",
    )
    field = MPSField(per_stride(terms, frame, sites), sites, levels, tensor := tensor.to(target))
    tol = RELATIVE_TOLERANCE * scale if tol is None else positive_number("tol", tol)
    stepper = LBFGS if one_of("method", method, ("lbfgs", "tdvp")) == "lbfgs" else ImaginaryTime
    descent = stepper(field, tensor, scale, tol, whole_number("max_steps", max_steps, 0))
    while descent.status is None:
        descent.step()
    if descent.status != "converged":
        warnings.warn(
            f"The MPS did not converge: {descent.status} at {descent.gradient_norm:.1e}.",
            RuntimeWarning,
            stacklevel=2,
        )
    state = UniformMPS(descent.point.tensor, sites, frame)
    energy = descent.energy + constant_of(hamiltonian.terms_at()).real
    return MPSGroundState(
        state, energy, descent.status == "converged", descent.gradient_norm, descent.steps
    )


def mps_evolve(
    state: UniformMPS,
    hamiltonian: Operator | str,
    times: Any,
    observe: Sequence[str] = ("rate",),
    *,
    tol: float = 1e-8,
    integrator: str | None = None,
) -> Trajectory[UniformMPS]:
    """Real-time TDVP from t = 0 at a fixed bond dimension, under a constant Hamiltonian.

    `observe` takes operators as text, "rate" and "entropy".
    """
    if not isinstance(state, UniformMPS):
        raise InputError(
            f"mps_evolve takes a UniformMPS, not {type(state).__name__}. For a CPS, use evolve."
        )
    frame, sites, chosen = state._frame, state.sites, read_times(times, 0.0)
    terms = as_hamiltonian(hamiltonian, frame.levels).terms_at()
    terms, offset = without_constant(terms), constant_of(terms).real
    require_fit(terms, frame, sites)
    names = [
        name for name in ([observe] if isinstance(observe, str) else observe) if name != "energy"
    ]
    operators = {
        name: as_operator(name, frame.levels) for name in names if name not in ("rate", "entropy")
    }
    field = MPSField(per_stride(terms, frame, sites), sites, frame.levels, state.tensor)
    flow = RealTime(
        field,
        size(terms),
        tol,
        choose_integrator(integrator, tol, [0.0, *chosen], size(terms)),
        0.5 / size(terms),
    )
    flow.begin(state.tensor, 0.0)
    values: dict[str, list[Any]] = {name: [] for name in ("energy", *names)}
    for time in chosen:
        while flow.time < time:
            flow.step(time)
        now = UniformMPS(flow.point.tensor, sites, frame)
        values["energy"].append(flow.point.energy.item() + offset)
        for name in names:
            values[name].append(
                now.rate(state)
                if name == "rate"
                else now.entropy()
                if name == "entropy"
                else now.expect(operators[name])
            )
    arrays = {name: np.array(column) for name, column in values.items()}
    return Trajectory(np.array(chosen), now, arrays, flow.steps, field.evaluations)
