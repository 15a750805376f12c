"""The Hamiltonians and the initial state that a run's settings name."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchcps.algorithms.evolution.automatic.start import product_start, sampled_terms
from torchcps.errors import InputError
from torchcps.models.frame import Frame
from torchcps.models.layout import Layout
from torchcps.models.operator import Hamiltonian, as_operator, read, require_used
from torchcps.models.spins import levels_of
from torchcps.runs import folder
from torchcps.runs.settings import edits
from torchcps.runs.settings.options import Settings, Target
from torchcps.states.construction import DIRECTIONS, read_pattern
from torchcps.states.cps import CPS
from torchcps.states.measure.observables import Observe

CORRELATION = "correlation"


class Hamiltonians(NamedTuple):
    model: Hamiltonian
    before: Hamiltonian | None  # a quench begins in its ground state


def hamiltonians(settings: Settings, saved: CPS | None = None) -> Hamiltonians:
    """Those of --model and --from. Each parameter must be used by one of them."""
    spin = settings.spin or (0.5 if saved is None else saved.spin)
    if saved is not None and spin != saved.spin:
        raise InputError(f"The saved state has spin {saved.spin:g}, not {spin:g}.")
    parameters = settings.set or {}
    used: set[str] = set()

    def build(text: str) -> Hamiltonian:
        reader = read(text, levels_of(spin), parameters)
        used.update(reader.used)
        return Hamiltonian(Hamiltonian.from_terms(reader.terms, reader.levels, reader.summands))

    model = build(settings.model)
    for operator in settings.correlation or ():
        as_operator(operator, model.levels)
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
    if not name:
        return None
    try:
        read_pattern(name, levels=3)  # spin 1 has every named state, "0" included
    except InputError as error:
        if Path(name).exists():
            return CPS.load(name)
        looks_like_path = "/" in name or "." in name
        hint = "" if looks_like_path else f" {error}"
        raise InputError(f"There is no file or folder '{name}'.{hint}") from None
    return None


def chooses_shape(settings: Settings, saved: CPS | None) -> bool:
    """Whether torchcps picks what the settings leave out of the shape."""
    if settings.accuracy is not None:
        return True
    is_given = saved is not None and saved.uncertainty is None
    has_shape = is_given or settings.overlap or settings.width
    return not has_shape and "accuracy" in settings.by_name()


def initial_state(settings: Settings, saved: CPS | None, model: Hamiltonian) -> CPS | None:
    """The state of --state in the shape that is asked for, or None if a search has to find one."""
    sizes = settings.arguments(Target.SHAPE)
    basis = settings.basis
    if saved is not None:
        if basis is not None and not saved.layout.frame.has_basis(basis):
            raise InputError(f"The saved state fixes the basis, {saved.basis}. Leave --basis out.")
        return saved.widen(**sizes) if sizes else saved
    if not settings.state:
        return None
    if chooses_shape(settings, saved):
        samples = sampled_terms(model, model.levels, 0, settings.time or 0)
        stride = settings.overlap or settings.stride or (1 if settings.width else None)
        return CPS.from_record(product_start(settings.state, model.levels, samples, basis, stride))
    if basis == "auto":
        raise InputError(
            "--basis auto searches with random starts, so it does not go with --state."
        )
    return CPS.product(settings.state, **sizes, spin=model.spin, basis=basis or "z")


def observed(settings: Settings, names: list[str]) -> Observe:
    """These names, and the two-point function if one is asked for."""
    if settings.correlation is None:
        return names
    return {name: name for name in names} | {CORRELATION: correlation_of(settings)}


def correlation_of(settings: Settings) -> Callable[[CPS], Tensor]:
    assert settings.correlation is not None
    first, second = settings.correlation
    return partial(
        CPS.correlation,
        first=first,
        second=second,
        distances=settings.distance,
        connected=settings.connected,
    )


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


def layout_for(settings: Settings, saved: CPS | None, levels: int) -> Layout:
    """The sizes that a run will reach, found without making a state that large."""
    sizes = settings.overlap, settings.width, settings.stride, settings.bond
    if saved is not None:
        return saved.layout.changed(*sizes)
    if chooses_shape(settings, saved):  # the least that it can be
        width = settings.width or (None if settings.overlap else settings.stride or 1)
        sizes = settings.overlap, width, settings.stride, settings.bond or 1
    return Layout.read(*sizes, Frame(levels))


def is_same_state(first: CPS, second: CPS) -> bool:
    return first.layout == second.layout and torch.equal(first.correlator, second.correlator)
