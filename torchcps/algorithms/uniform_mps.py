"""Ground states and quenches of the uniform MPS: those of a CPS with width = stride."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from torchcps.algorithms.evolution.evolve import evolve
from torchcps.algorithms.evolution.trajectory import Trajectory
from torchcps.algorithms.ground.ground_state import ground_state
from torchcps.errors import InputError, whole_number
from torchcps.linalg.devices import Device
from torchcps.models.operator import Operator, as_hamiltonian
from torchcps.models.system import require_infinite
from torchcps.states.uniform_mps import UniformMPS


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
    """`ground_state` with width = stride = the Hamiltonian's unit cell, as a `UniformMPS`.

    Args:
        hamiltonian: constant and Hermitian.
        bond_dimension: the `bond`.
        method, seed, tol, max_steps, device: as for `ground_state`.

    Returns:
        An object with `state`, `energy`, `converged`, `gradient_norm` and `steps`.

    Example:
        >>> f"{tc.mps_ground_state('ising(h=2)', 4).energy:.6f}"
        '-2.127089'
    """
    require_infinite(as_hamiltonian(hamiltonian).system, "mps_ground_state")
    cell, bond = as_hamiltonian(hamiltonian).cell, whole_number("bond_dimension", bond_dimension)
    found = ground_state(
        hamiltonian,
        width=cell,
        stride=cell,
        bond=bond,
        method=method,
        seed=seed,
        tol=tol,
        max_steps=max_steps,
        device=device,
    )
    state = UniformMPS.from_cps(found.state)
    return MPSGroundState(state, found.energy, found.converged, found.gradient_norm, found.steps)


def mps_evolve(
    state: UniformMPS,
    hamiltonian: Operator | str,
    times: Any,
    observe: Sequence[str] = ("rate",),
    *,
    tol: float = 1e-8,
    integrator: str | None = None,
    trust_every: int | None = 0,
) -> Trajectory[UniformMPS]:
    """`evolve` for a `UniformMPS`, from t = 0 and at its own bond dimension.

    Args:
        state: it is left as it was.
        hamiltonian, times, observe, tol, integrator: as for `evolve`.
        trust_every: None samples the projection error as `evolve` does, and warns if it is large.

    Returns:
        A `Trajectory` of the energy and the observables, whose `state` is a `UniformMPS`.

    Example:
        >>> start = tc.mps_ground_state("-X", 1).state
        >>> tc.mps_evolve(start, "Z", [np.pi / 4], ["Y"])["Y"].round(6)
        array([1.])
    """
    if not isinstance(state, UniformMPS):
        kind = type(state).__name__
        raise InputError(f"mps_evolve takes a UniformMPS, not {kind}. For a CPS, use evolve.")
    options: Any = {"tol": tol, "integrator": integrator, "trust_every": trust_every}
    path: Any = evolve(state.as_cps(), hamiltonian, times, observe, **options)
    asked = {"energy", *([observe] if isinstance(observe, str) else observe)}
    values = {name: column for name, column in path.values.items() if name in asked}
    return replace(path, state=UniformMPS.from_cps(path.state), values=values)
