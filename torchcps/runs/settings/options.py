"""Every option of the commands, declared once, as a field of `Settings`.

Flags, settings files, the axes of scans and the library's arguments all follow from this table.
"""

# ruff: noqa: RUF009  (`option` gives a dataclass field, and no shared default)

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from enum import Flag, auto
from typing import Any, Self

from torchcps.runs.settings import attachments, pulses, values

COMMANDS = ("ground", "quench", "spectrum", "thermal", "compare", "scan", "scaling")
_SHAPED = ("ground", "quench", "spectrum", "compare", "scan")
_SEARCHING = ("ground", "quench", "spectrum", "scan", "scaling")
_OBSERVING = ("ground", "quench", "thermal", "scan")
_AUTOMATIC = (*_OBSERVING, "spectrum")
_EVOLVING = ("quench", "scan")
_GRIDDED = ("scan", "scaling")
_SPREAD = (*_GRIDDED, "spectrum")
_MINIMISING = tuple(command for command in COMMANDS if command != "thermal")

# The commands that step one task, and save checkpoints of it.
CHECKPOINTED = ("ground", "quench", "thermal")


class Target(Flag):
    """The parts of the library that take an option as a keyword of the same name."""

    NONE = 0
    SHAPE = auto()  # whatever makes or widens a state
    SEARCH = auto()
    QUENCH = auto()


@dataclass(frozen=True)
class Option:
    """How one field of `Settings` is read, and where it goes.

    Attributes:
        name: its key in a settings file.
        attribute: its name in `Settings`, which differs where Python reserves the word.
        default: its value when it is not given.
        parse: reads a value from a flag, a file or Python. It must accept its own output.
        metavar: stands for the value in `--help`.
        help: its line in `--help`.
        commands: those that have it.
        repeats: whether its flag may be given several times.
        passed_to: see `Settings.arguments`.
        varies: whether a scan can take it as an axis.
        series_of: the option whose values it lists for `scaling`.
    """

    name: str
    attribute: str
    default: Any
    parse: values.Parser
    metavar: str
    help: str
    commands: tuple[str, ...] = COMMANDS
    repeats: bool = False
    passed_to: Target = Target.NONE
    varies: bool = False
    series_of: str | None = None

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")


def option(
    parse: values.Parser, metavar: str, help: str, *, default: Any = None, **details: Any
) -> Any:
    """A field of `Settings`. The arguments are the attributes of `Option`."""
    declared = {"parse": parse, "metavar": metavar, "help": help, **details}
    return field(default=default, metadata=declared)


def read_axes(value: Any) -> dict[str, list[Any]]:
    """The grid of each varied name. A name that is not in `AXES` is a parameter of the model."""
    axes = {}
    for name, given in values.assignments(value).items():
        parse = OPTIONS[name].parse if name in AXES and name not in YIELDING_AXES else values.number
        axes[name] = values.grid(given, parse, is_whole=name in YIELDING_AXES)
    return axes


@dataclass(frozen=True)
class Settings:
    """What a run is asked to do. An option that its command lacks stays at its default.

    `checks.make_settings` builds one from a user's input.
    """

    command: str

    model: str = option(
        values.text, "TEXT", 'the Hamiltonian, such as "ising(h=1)" or "-ZZ + 0.5*X"'
    )
    from_: str | None = option(
        values.text, "TEXT", "begin in the ground state of this Hamiltonian", commands=_EVOLVING
    )
    state: str | None = option(
        values.text,
        "STATE",
        "begin in up, +x, neel, checkerboard, up,down, ..., a saved state or a run folder",
        commands=_SHAPED,
    )
    set: dict[str, pulses.Parameter] | None = option(
        pulses.parameters,
        "NAME=VALUE",
        "a parameter: a number, a [list], a Pulse([times], [values]), or a table of times and "
        "values: pulse.csv, or Pulse(pulse.csv, column=omega, kind=cubic)",
        repeats=True,
    )
    spin: float | None = option(values.positive, "S", "1/2 (the default), 1, 3/2, ...")
    site: str | None = option(
        values.text,
        "KIND",
        "in place of a spin: fermion, electron, projected_electron, boson(n) or clock(q)",
    )
    lattice: str | None = option(
        attachments.lattice,
        "NAME",
        "ladder(legs), or a helix square(L), triangular(L), honeycomb(L) or kagome(L), or "
        "square(L, cylinder) and so on. The size may be a parameter. "
        "Or plane, the infinite square lattice. Or a table of positions, atoms.csv",
    )
    length: int | None = option(
        values.size, "N", "a finite system of so many sites, or columns of a lattice", varies=True
    )
    periodic: bool | None = option(values.switch, "", "close a finite system to a ring")
    sequence: str | None = option(
        attachments.sequence,
        "FILE.json",
        "a Pulser sequence in place of --model, with times in µs",
        commands=("quench",),
    )
    with_modulation: bool | None = option(
        values.switch, "", "take the output of the sequence's channels", commands=("quench",)
    )

    accuracy: float | None = option(
        values.positive,
        "ERROR",
        "of a ground state's energy (default: about 1e-6), or of the observables in a quench "
        "(1e-3) or at a temperature (1e-4). "
        "With it, or with no width, torchcps chooses what you leave out of the shape",
        commands=_AUTOMATIC,
        passed_to=Target.SEARCH | Target.QUENCH,
    )
    budget: float | None = option(
        values.positive,
        "WORK",
        "the most work for an accuracy, in about seconds of one core (default: 120)",
        commands=_AUTOMATIC,
        passed_to=Target.SEARCH | Target.QUENCH,
    )
    max_memory: float | None = option(
        values.positive,
        "GIB",
        "the most memory for an accuracy (default: 4)",
        commands=_AUTOMATIC,
        passed_to=Target.SEARCH | Target.QUENCH,
    )

    symmetry: str = option(
        values.symmetry,
        "NAMES",
        "auto (the default), none, or the charges to keep: Sz, N, N,Sz, Z2, SU2 or N,SU2",
        default="auto",
        commands=_AUTOMATIC,
        passed_to=Target.SEARCH | Target.QUENCH,
    )
    density: dict[str, float] | None = option(
        values.charges,
        "NAME=VALUE",
        "fix the mean of a charge on each site, such as N=7/8 or Sz=0.1",
        commands=("ground", "quench", "spectrum", "scan"),
        repeats=True,
        passed_to=Target.SEARCH,
    )

    overlap: int | None = option(
        values.size,
        "N",
        "short for width 2N and stride N",
        passed_to=Target.SHAPE,
        varies=True,
    )
    width: int | None = option(
        values.size,
        "N",
        "the sites in a plaquette; 1 for a matrix product state",
        passed_to=Target.SHAPE,
        varies=True,
    )
    stride: int | None = option(
        values.size,
        "N",
        "the sites from one plaquette to the next (default: 1, or the lattice's cell)",
        passed_to=Target.SHAPE,
        varies=True,
    )
    bond: int | None = option(
        values.size,
        "N",
        "the size of the matrix in each entry (default: 1); in a quench it grows up to this",
        passed_to=Target.SEARCH | Target.QUENCH,
        varies=True,
    )
    overlaps: list[int] | None = option(
        values.sizes,
        "FIRST:LAST",
        "a series of overlaps",
        commands=("scaling",),
        series_of="overlap",
    )
    widths: list[int] | None = option(
        values.sizes,
        "FIRST:LAST",
        "a series of widths at one stride",
        commands=("scaling",),
        series_of="width",
    )
    bonds: list[int] | None = option(
        values.sizes,
        "A,B,C,D",
        "a series of bonds, at width 1 unless another is given",
        commands=("scaling",),
        series_of="bond",
    )
    basis: str | float | None = option(
        values.basis,
        "AXIS",
        "z (the default), x, y, an angle from z to x (0.3 or 10deg), or auto",
        varies=True,
    )
    vary: dict[str, list[Any]] | None = option(
        read_axes,
        "NAME=GRID",
        "a parameter, length, basis, seed, overlap, width, stride or bond, over A:B:COUNT, "
        "A,B,C, or the whole numbers A:B",
        commands=("scan",),
        repeats=True,
    )

    time: float | None = option(values.positive, "T", "evolve up to this time", commands=_EVOLVING)
    every: float = option(
        values.positive, "DT", "report at multiples of this time", default=0.1, commands=_EVOLVING
    )
    betas: list[float] | None = option(
        values.numbers,
        "GRID",
        "rising inverse temperatures: A:B:COUNT or A,B,C",
        commands=("thermal",),
    )
    temperatures: list[float] | None = option(
        values.numbers, "GRID", "temperatures, in place of --betas", commands=("thermal",)
    )
    momenta: list[float] | None = option(
        values.momenta,
        "GRID",
        "such as 0:pi:13 (the default) or 0,pi/2",
        commands=("spectrum",),
    )
    count: int = option(
        values.size,
        "N",
        "the levels at each momentum, or of a finite system",
        default=1,
        commands=("spectrum",),
    )
    operator: str | None = option(
        values.text,
        "TEXT",
        "find its weights and its dynamical structure factor",
        commands=("spectrum",),
    )
    charge: dict[str, float] | None = option(
        values.charges,
        "NAME=VALUE",
        "what each level adds to a charge, such as Sz=1 or N=-1, or its total spin, S=0",
        commands=("spectrum",),
        repeats=True,
    )
    kind: str = option(
        values.choice("local", "wall"),
        "NAME",
        "local (the default), or wall for a single domain wall or spinon",
        default="local",
        commands=("spectrum",),
    )
    broadening: float | None = option(
        values.positive,
        "WIDTH",
        "of the levels in S(q, omega) (default: a sixtieth of their range)",
        commands=("spectrum",),
    )
    observe: list[str] | None = option(
        values.texts,
        "X,ZZ",
        "operators to measure; Z@0 is Z on site 0, and profile(Z) on each site",
        commands=_OBSERVING,
        repeats=True,
    )
    correlation: list[str] | None = option(
        values.pair, "A,B", "the two-point function of A and B", commands=_OBSERVING
    )
    connected: bool = option(
        values.switch,
        "",
        "subtract the product of the means from it",
        default=False,
        commands=_OBSERVING,
    )
    distance: int = option(
        values.size, "R", "its largest distance", default=10, commands=_OBSERVING
    )

    method: str | None = option(
        values.choice("lbfgs", "vumps", "tdvp", "natural-gradient", "adam"),
        "NAME",
        "lbfgs (the default), vumps (the default with a bond), tdvp, natural-gradient or adam",
        commands=_SEARCHING,
        passed_to=Target.SEARCH,
    )
    gram: str = option(
        values.choice("closed-form", "bicgstab"),
        "NAME",
        "closed-form, or bicgstab for the paper's algorithm",
        default="closed-form",
        commands=_SEARCHING,
        passed_to=Target.SEARCH | Target.QUENCH,
    )
    precondition: bool = option(
        values.switch,
        "",
        "precondition --gram bicgstab",
        default=True,
        commands=_MINIMISING,
        passed_to=Target.SEARCH | Target.QUENCH,
    )
    engine: str = option(
        values.choice("auto", "compiled", "torch"),
        "NAME",
        "auto, compiled (for the CPU) or torch",
        default="auto",
        commands=(*_SEARCHING, "thermal"),
        passed_to=Target.SEARCH | Target.QUENCH,
    )
    starts: int | None = option(
        values.size,
        "N",
        "random starts, of which the lowest wins (default: 1 to 4, and one for each close rival)",
        commands=_SEARCHING,
        passed_to=Target.SEARCH,
    )
    seed: int = option(
        values.count,
        "N",
        "the seed of the random starts, and the `seed` of a model with disorder",
        default=0,
        commands=_MINIMISING,
        passed_to=Target.SEARCH,
        varies=True,
    )
    tol: float | None = option(
        values.positive,
        "TOL",
        "the gradient norm of a search, or the error of a time step (default: about 1e-8)",
        passed_to=Target.SEARCH | Target.QUENCH,
    )
    ground_tol: float | None = option(
        values.positive, "TOL", "the gradient norm of the search for --from", commands=_EVOLVING
    )
    max_steps: int = option(
        values.count,
        "N",
        "the most steps for each start of a search",
        default=5000,
        commands=_MINIMISING,
        passed_to=Target.SEARCH,
    )
    integrator: str | None = option(
        values.choice("dop853", "dopri5", "rkf45"),
        "NAME",
        "dop853, dopri5 or rkf45 (default: by --tol and --every)",
        commands=_EVOLVING,
        passed_to=Target.QUENCH,
    )
    max_step: float | None = option(
        values.positive,
        "DT",
        "the longest time step; a drive is surveyed at half of it or finer",
        commands=_EVOLVING,
        passed_to=Target.QUENCH,
    )
    trust_every: int | None = option(
        values.count,
        "N",
        "steps between samples of the projection error; 0 for none",
        commands=_EVOLVING,
        passed_to=Target.QUENCH,
    )
    variance: bool = option(
        values.switch,
        "",
        "report the energy variance of a ground state",
        default=True,
        commands=("ground", *_GRIDDED),
    )
    time_limit: float = option(
        values.positive,
        "SECONDS",
        "the most time for each method",
        default=30.0,
        commands=("compare",),
    )

    workers: int | None = option(
        values.size, "N", "run the points on this many local processes", commands=_SPREAD
    )
    scheduler: str | None = option(
        values.text, "ADDRESS", "run the points on this Dask scheduler", commands=_SPREAD
    )
    device: str = option(values.text, "DEVICE", "auto, cpu, cuda or cuda:N", default="auto")
    threads: int | None = option(
        values.size, "N", "CPU threads (default: PyTorch's choice, and 1 for each point of a scan)"
    )
    checkpoint_every: float = option(
        values.positive,
        "SECONDS",
        "wall time between checkpoints",
        default=60.0,
        commands=CHECKPOINTED,
    )
    out: str | None = option(values.text, "DIR", "the run folder (default: a new one under logs/)")

    def by_name(self) -> dict[str, Any]:
        """The command's own options, under the names that files and messages use."""
        own = options_of(self.command)
        return {name: getattr(self, option.attribute) for name, option in own.items()}

    def as_dict(self) -> dict[str, Any]:
        """The command, and then its options, in the plain types that a checkpoint can hold."""
        entries = {"command": self.command} | self.by_name()
        if self.set:
            entries["set"] = {n: str(v) if isinstance(v, str) else v for n, v in self.set.items()}
        return entries

    def with_values(self, parsed: Mapping[str, Any]) -> Self:
        """A copy with other values for the named options. Nothing is parsed or checked."""
        changes = {OPTIONS[name].attribute: value for name, value in parsed.items()}
        return replace(self, **changes)

    def arguments(self, target: Target) -> dict[str, Any]:
        """The keywords for one part of the library. What is not set is left to its defaults."""
        passed = [option for option in OPTIONS.values() if target in option.passed_to]
        keywords = {option.name: getattr(self, option.attribute) for option in passed}
        return {name: value for name, value in keywords.items() if value is not None}

    @property
    def words(self) -> list[str]:
        """All that may be parameters."""
        return re.findall(r"[^\W\d]\w*", f"{self.model} {self.from_} {self.site} {self.lattice}")

    @property
    def varied_options(self) -> list[str]:
        """The axes of a scan that are options. The others are parameters of the model."""
        taken = [name for name in YIELDING_AXES if name in self.words]
        return [name for name in self.vary or () if name in AXES and name not in taken] + list(
            self.series()
        )

    def series(self) -> dict[str, list[int]]:
        """The sizes of each series that is given, under the name of the option that it varies."""
        return {
            option.series_of: sizes
            for option in OPTIONS.values()
            if option.series_of and (sizes := getattr(self, option.attribute))
        }


def _read_table() -> dict[str, Option]:
    table = {}
    for declared in fields(Settings):
        if declared.metadata:
            name = declared.name.removesuffix("_")
            table[name] = Option(name, declared.name, declared.default, **declared.metadata)
    return table


OPTIONS = _read_table()
AXES = tuple(name for name, option in OPTIONS.items() if option.varies)
# A model whose parameter has one of these names keeps it, as before the option was there.
YIELDING_AXES = ("bond", "length")
SERIES = tuple(name for name, option in OPTIONS.items() if option.series_of)

# These say where and how a run executes, and not what it computes, so a resume may set them anew.
PLACEMENT = ("device", "engine", "threads", "checkpoint_every", "workers", "scheduler", "out")


def options_of(command: str) -> dict[str, Option]:
    return {name: option for name, option in OPTIONS.items() if command in option.commands}
