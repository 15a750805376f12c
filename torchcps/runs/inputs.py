"""The Hamiltonians and the initial state that a run's settings name."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcps.algorithms.evolution.automatic.start import given_layout, product_start, sampled_terms
from torchcps.algorithms.plane.drive import PlaneDrive, plane_start
from torchcps.engines.memory import require_memory
from torchcps.errors import InputError
from torchcps.interop.pulser.sequence import from_pulser
from torchcps.models.frame import Frame
from torchcps.models.layout import Layout, can_be_fused
from torchcps.models.operator import Hamiltonian, as_hamiltonian, as_operator, read
from torchcps.models.parameters import require_used
from torchcps.models.plane import is_plane
from torchcps.models.system import System, names_in
from torchcps.models.tails import is_infinite
from torchcps.runs import folder
from torchcps.runs.settings import edits
from torchcps.runs.settings.options import Settings, Target
from torchcps.states.construction import fit_pattern
from torchcps.states.cps import CPS
from torchcps.states.measure.observables import Observe
from torchcps.states.patterns import DIRECTIONS, is_pattern, read_pattern
from torchcps.states.plane.state import layout_with, read_side

CORRELATION = "correlation"


class Hamiltonians(NamedTuple):
    model: Hamiltonian
    before: Hamiltonian | None  # a quench begins in its ground state


@lru_cache(1)
def _sequence(text: str, with_modulation: bool) -> Hamiltonian:
    return from_pulser(text, with_modulation=with_modulation)


def system_of(settings: Settings, saved: CPS | None) -> System:
    """What the settings leave out comes from a saved state."""
    if settings.sequence:
        system = _sequence(settings.sequence, bool(settings.with_modulation)).system
    else:
        names = settings.spin, settings.site, settings.lattice
        system = System.read(*names, settings.set, settings.length, settings.periodic)
    if saved is None:
        return system
    own = saved.layout.system
    if not (settings.spin or settings.site):
        system = replace(system, levels=own.levels)
    try:
        if system.extent and not own.extent:
            raise InputError
        return own.joined(system)
    except InputError:
        has, asked = (
            f"{one.site_name} on {one.lattice or 'a chain'}" + f", {one.extent}" * bool(one.extent)
            for one in (own, system)
        )
        raise InputError(f"The saved state has {has}, not {asked}.") from None


def hamiltonians(settings: Settings, saved: CPS | None = None) -> Hamiltonians:
    """Those of --model and --from. Each parameter must be used by one of them."""
    system, parameters = system_of(settings, saved), settings.set or {}
    if settings.sequence:
        driven = _sequence(settings.sequence, bool(settings.with_modulation))
        return Hamiltonians(as_hamiltonian(driven, system), None)
    if "seed" in settings.words:
        parameters = {"seed": settings.seed} | parameters
    used = names_in(settings.site, settings.lattice)

    def build(text: str) -> Hamiltonian:
        reader = read(text, system, parameters)
        used.update(reader.used)
        return Hamiltonian(Hamiltonian.from_terms(reader.terms, system, reader.summands))

    model = build(settings.model)
    for operator in settings.correlation or ():
        as_operator(operator, model.system, may_be_odd=True)
    before = build(settings.from_) if settings.from_ else None
    require_used(parameters, used)
    return Hamiltonians(model, before)


def aligning_field(state: str) -> str | None:
    """The Hamiltonian whose ground state has all spins along a named direction, such as "+x"."""
    name = state.lower()
    direction = DIRECTIONS.get(name) or DIRECTIONS.get("+" + name)
    if direction is None:
        return None
    polar, azimuth = direction
    components = {
        "X": math.sin(polar) * math.cos(azimuth),
        "Y": math.sin(polar) * math.sin(azimuth),
        "Z": math.cos(polar),
    }
    axis = max(components, key=lambda axis: abs(components[axis]))
    return f"-{axis}" if components[axis] > 0 else axis


def saved_state(settings: Settings) -> CPS | None:
    """The state that --state names, if that is a file or a run folder and not a product state."""
    name = settings.state
    if not name or is_pattern(name):
        return None
    if Path(name).exists():
        return CPS.load(name)
    hint = ""
    if "/" not in name and "." not in name:
        try:
            read_pattern(name, system_of(settings, None))
        except InputError as error:
            hint = f" {error}"
    raise InputError(f"There is no file or folder '{name}'.{hint}")


def chooses_shape(settings: Settings, saved: CPS | None) -> bool:
    """Whether torchcps picks what the settings leave out of the shape."""
    if (
        settings.accuracy is not None
        or settings.density
        or settings.symmetry not in ("auto", "none")
    ):
        return True
    is_given = saved is not None and saved.uncertainty is None
    has_shape = is_given or settings.overlap or settings.width
    return not has_shape and "accuracy" in settings.by_name()


def initial_state(settings: Settings, saved: CPS | None, model: Hamiltonian) -> CPS | None:
    """The state of --state in the shape that is asked for, or None if a search has to find one."""
    sizes = settings.arguments(Target.SHAPE)
    basis = settings.basis
    if is_plane(model.system):
        return _on_the_plane(settings, saved, model)
    if saved is not None:
        if basis is not None and not saved.layout.frame.has_basis(basis):
            raise InputError(f"The saved state fixes the basis, {saved.basis}. Leave --basis out.")
        saved = saved.on(model.system)
        return _in_given_layout(saved.widen(**sizes) if sizes else saved, settings, model)
    if not settings.state:
        return None
    is_any_mps = (settings.width, settings.stride) == (1, None)
    if chooses_shape(settings, saved):
        samples = sampled_terms(model, model.system, 0, settings.time or 0)
        has_width = settings.width and not is_any_mps
        stride = settings.overlap or settings.stride or (model.system.cell if has_width else None)
        return CPS.from_record(product_start(settings.state, model.system, samples, basis, stride))
    if basis == "auto":
        raise InputError(
            "--basis auto searches with random starts, so it does not go with --state."
        )
    spinors, frame = (
        read_pattern(settings.state, model.system),
        Frame.of(model.system, basis or "z"),
    )
    width, stride = settings.width, settings.stride
    if is_any_mps and not model.system.extent:  # a twist holds a pattern of two sites
        width = stride = math.lcm(model.cell, len(spinors) if len(spinors) > 2 else 1)
    layout = Layout.read(settings.overlap, width, stride, 1, frame)
    if layout.blocks == 1 and not can_be_fused(layout.stride, layout.levels, settings.bond or 1):
        layout = layout.as_cell()
    require_memory(layout, "state", torch.device("cpu"))
    return _in_given_layout(CPS.from_record(fit_pattern(spinors, layout)), settings, model)


def _on_the_plane(settings: Settings, saved: CPS | None, model: Hamiltonian) -> Any:
    if settings.basis not in (None, "auto") and settings.state:
        raise InputError("On the plane, --state brings its own basis. Leave --basis out.")
    if saved is not None or not settings.state:
        return saved
    drive = PlaneDrive(model, 0, settings.time or 0, None)
    return plane_start(settings.state, drive, torch.device("cpu"))


def _in_given_layout(state: CPS, settings: Settings, model: Hamiltonian) -> CPS:
    if settings.time is None or not is_infinite(model.terms):
        return state
    samples = sampled_terms(model, model.system, 0, settings.time)
    layout = given_layout(state.layout, samples, is_any_mps=False)
    return (
        state
        if layout == state.layout
        else state.in_layout(layout).with_uncertainty(state.uncertainty)
    )


def observed(settings: Settings, names: list[str]) -> Observe:
    """These names, and the two-point function if one is asked for."""
    if settings.correlation is None:
        return names
    return {name: name for name in names} | {CORRELATION: correlation_of(settings)}


def correlation_of(settings: Settings) -> Callable[[CPS], Tensor]:
    assert settings.correlation is not None
    first, second = settings.correlation

    def correlation(state: CPS) -> Tensor:
        reach = longest_distance(state, settings.distance)
        return state.correlation(first, second, reach, connected=settings.connected)

    return correlation


def longest_distance(state: CPS, asked: int) -> int | None:
    """Within a finite system. Sites at given positions have none, and give all their pairs."""
    system = state.layout.system
    if system.extent and system.extent.points:
        return None
    return asked if system.length is None else min(asked, system.length - 1)


def store_inputs(
    path: Path, settings: Settings, saved: CPS | None, used: Settings | None = None
) -> Settings:
    """Write the settings into a run folder, and give them as they are stored.

    A saved state is copied, so that the folder reproduces the run when the original has changed.
    """
    if saved is not None:
        saved.save(path / folder.INITIAL)
        settings = replace(settings, state=folder.INITIAL)
    settings = replace(settings, out=None)
    edits.save_settings(path, settings, used)
    return settings


def layout_for(settings: Settings, saved: CPS | None) -> Layout:
    """The sizes that a run will reach, found without making a state that large."""
    sizes = settings.overlap, settings.width, settings.stride, settings.bond
    if is_plane(system_of(settings, saved)):
        return layout_with(read_side(settings.width or 3))
    if saved is not None:
        return saved.layout.changed(*sizes)
    system = system_of(settings, saved)
    if system.extent and chooses_shape(settings, saved):
        sizes = settings.overlap, settings.width, settings.stride, settings.bond or 1
    elif chooses_shape(settings, saved):  # the least that it can be
        width = settings.width or (None if settings.overlap else settings.stride or system.cell)
        sizes = settings.overlap, width, settings.stride, settings.bond or 1
    return Layout.read(*sizes, Frame.of(system))


def is_same_state(first: CPS, second: CPS) -> bool:
    return first.layout == second.layout and torch.equal(
        first.record().correlator, second.record().correlator
    )
