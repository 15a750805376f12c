"""Thermal states as users ask for them."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import torch

from torchcps.algorithms.couplings import best_basis
from torchcps.algorithms.evolution.options import QuenchOptions, Request
from torchcps.algorithms.evolution.quench import Quench
from torchcps.algorithms.loop import run
from torchcps.algorithms.options import by_name
from torchcps.algorithms.thermal.cooling import Cooling, infinite_temperature
from torchcps.algorithms.thermal.quantities import sorted_out
from torchcps.algorithms.thermal.result import Thermal
from torchcps.defaults import DEFAULT_THERMAL_ACCURACY
from torchcps.engines.memory import require_memory
from torchcps.errors import InputError, warn, whole_number
from torchcps.linalg.devices import Device, resolve_device
from torchcps.models.frame import Basis, Frame
from torchcps.models.layout import Layout, wants_a_cell
from torchcps.models.operator import Hamiltonian, Operator, as_hamiltonian, size
from torchcps.models.plane import refuse_plane
from torchcps.models.tails import is_infinite, reaches_far
from torchcps.states.arguments import read_numbers
from torchcps.states.cps import CPS
from torchcps.states.measure.observables import Observe


@dataclass(frozen=True)
class ThermalOptions:
    """See `thermal` for their meaning."""

    accuracy: float | None = None
    budget: float | None = None
    max_memory: float | None = None
    overlap: int | None = None
    width: int | None = None
    stride: int | None = None
    bond: int | None = None
    basis: Basis | None = None
    tol: float | None = None
    engine: str = "auto"
    symmetry: str = "auto"


def read_betas(betas: Any, temperatures: Any) -> tuple[list[float], bool]:
    """Rising, and whether that reverses what was given."""
    if (betas is None) == (temperatures is None):
        raise InputError("Give either betas (--betas) or temperatures (--temperatures).")
    name = "betas" if temperatures is None else "temperatures"
    given = read_numbers(name, betas if temperatures is None else temperatures)
    if min(given) < 0 or (name == "temperatures" and min(given) < 1e-300):
        raise InputError(f"The temperature must be above 0, but {name} holds {min(given):g}.")
    is_reversed = name == "temperatures" and given[0] < given[-1]
    inverse = given if name == "betas" else [1 / temperature for temperature in given]
    rising = inverse[::-1] if is_reversed else inverse
    if any(later <= earlier for earlier, later in itertools.pairwise(rising)):
        order = "rise" if name == "betas" else "all rise or all fall"
        raise InputError(f"The {name} are out of order: they must {order}, without repeats.")
    return rising, is_reversed


def plan_cooling(
    hamiltonian: Hamiltonian,
    betas: list[float],
    observe: Observe,
    options: ThermalOptions,
    device: torch.device,
) -> tuple[Quench, CPS]:
    """The run, and the state at β = 0 with which it is to begin."""
    if hamiltonian.time_dependent:
        raise InputError("A thermal state needs a constant H, and this one depends on time.")
    system, terms = hamiltonian.system, hamiltonian.terms_at()
    refuse_plane(system, "thermal states")
    has_shape = (options.overlap, options.width) != (None, None)
    automatic = options.accuracy is not None or not has_shape
    basis = options.basis
    if basis in (None, "auto"):
        basis = best_basis(terms, system)
    assert basis is not None
    frame = Frame.of(system, basis).purified()

    stride = None if options.stride is None else whole_number("stride", options.stride)
    if stride is None and options.overlap is None:
        stride = hamiltonian.cell
    width = options.width if has_shape else stride
    bond = 1 if automatic and options.bond is None else options.bond
    given = Layout.read(options.overlap, stride if width == 1 else width, stride, bond, frame)
    if given.is_finite and has_shape:
        options = replace(options, bond=given.bond if options.bond or not automatic else None)
    first = replace(given, bond=1, width=given.stride if automatic else given.width)
    if (
        first.blocks == 1
        and (automatic or is_infinite(terms))
        and wants_a_cell(first, hamiltonian.cell, reaches_far(terms))
    ):
        first = first.as_cell()
    require_memory(first, "state", device)
    passed = by_name(QuenchOptions, vars(options))
    if automatic:
        passed = replace(passed, width=given.width if has_shape else None)
        if options.accuracy is None:
            passed = replace(passed, accuracy=DEFAULT_THERMAL_ACCURACY, energy_unit=size(terms))
    passed = replace(passed, is_imaginary=True, targets=tuple(sorted_out(observe, hamiltonian)[2]))
    cooling = Quench(
        Request(first, device, hamiltonian, betas, observe, passed, automatic), Cooling
    )
    cooling.start_name = "β = 0"
    return cooling, CPS.from_record(infinite_temperature(first))


def thermal(
    hamiltonian: Operator | str,
    betas: Any = None,
    observe: Observe = (),
    *,
    temperatures: Any = None,
    accuracy: float | None = None,
    budget: float | None = None,
    max_memory: float | None = None,
    overlap: int | None = None,
    width: int | None = None,
    stride: int | None = None,
    bond: int | None = None,
    basis: Basis | None = None,
    tol: float | None = None,
    engine: str = "auto",
    device: Device = None,
    progress: bool = False,
    symmetry: str = "auto",
) -> Thermal:
    """Thermodynamics at several temperatures, in one run that cools from β = 0.

    Args:
        hamiltonian: constant and Hermitian.
        betas: rising inverse temperatures. Or give `temperatures`, which may rise or fall.
        observe: as for `evolve`. "susceptibility(Sz)" is that of a sum which commutes with H.
        accuracy: of the energy and of what `observe` names, which may be "free_energy", "entropy"
            and "specific_heat". By default 1e-4, for energies times the largest coupling.
        budget, max_memory, bond, tol, engine, device, progress, symmetry: as for `evolve`.
        overlap, width, stride, basis: a shape. Each site holds a spin and its copy, so a site of
            width costs as much as two in a quench.

    Returns:
        A `Thermal`. Each of its `warnings` is also raised as a RuntimeWarning.

    Example:
        >>> found = tc.thermal("-ZZ", [0.5, 1.0], ["susceptibility(Z)"])
        >>> found["susceptibility(Z)"].round(2)  # β exp(2β)
        array([1.36, 7.39])
    """
    options = ThermalOptions(
        accuracy=accuracy,
        budget=budget,
        max_memory=max_memory,
        overlap=overlap,
        width=width,
        stride=stride,
        bond=bond,
        basis=basis,
        tol=tol,
        engine=engine,
        symmetry=symmetry,
    )
    rising, is_reversed = read_betas(betas, temperatures)
    model, target = as_hamiltonian(hamiltonian), resolve_device(device)
    cooling, first = plan_cooling(model, rising, observe, options, target)
    cooling.begin(first)
    run(cooling, progress)
    found = Thermal.of(cooling.result(), is_reversed)
    warn(*found.warnings)
    return found
