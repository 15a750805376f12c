"""Every option of the commands, once. Flags and settings files are both read from this table."""

from dataclasses import dataclass
from typing import Any

from torchcps.runs import values

COMMANDS = ("ground", "quench", "compare", "scan", "scaling")
_SHAPED = ("ground", "quench", "compare", "scan")
_SEARCHING = ("ground", "quench", "scan", "scaling")
_EVOLVING = ("quench", "scan")


@dataclass(frozen=True)
class Option:
    name: str
    parse: values.Parser
    metavar: str
    help: str
    commands: tuple[str, ...] = COMMANDS
    default: Any = None
    repeats: bool = False

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")


_TABLE = (
    Option("model", values.text, "TEXT", 'the Hamiltonian, such as "ising(h=1)" or "-ZZ + 0.5*X"'),
    Option("from", values.text, "TEXT", "begin in the ground state of this Hamiltonian", _EVOLVING),
    Option(
        "state",
        values.text,
        "STATE",
        "begin in up, +x, neel, up,down, ..., a saved state or a run folder",
        _SHAPED,
    ),
    Option(
        "set",
        values.parameters,
        "NAME=VALUE",
        "a parameter: a number, a [list] or a Pulse([times], [values])",
        repeats=True,
    ),
    Option("spin", values.positive, "S", "1/2 (the default), 1, 3/2, ..."),
    Option("overlap", values.size, "N", "the paper's shape: width 2N and stride N", _SHAPED),
    Option("width", values.size, "N", "the sites in a plaquette, in place of --overlap", _SHAPED),
    Option("stride", values.size, "N", "the sites from one plaquette to the next (default: 1)"),
    Option(
        "overlaps",
        lambda v: values.grid(v, values.size),
        "FIRST:LAST",
        "a ladder of overlaps",
        ("scaling",),
    ),
    Option(
        "widths",
        lambda v: values.grid(v, values.size),
        "FIRST:LAST",
        "a ladder of widths at one stride",
        ("scaling",),
    ),
    Option(
        "basis",
        values.basis,
        "AXIS",
        "z (the default), x, y, an angle from z to x (0.3 or 10deg), or auto",
    ),
    Option(
        "vary",
        values.axes,
        "NAME=GRID",
        "a parameter, basis, seed, overlap, width or stride, over FIRST:LAST:COUNT or A,B,C",
        ("scan",),
        repeats=True,
    ),
    Option("time", values.positive, "T", "evolve up to this time", _EVOLVING),
    Option("every", values.positive, "DT", "report at multiples of this time", _EVOLVING, 0.1),
    Option(
        "observe",
        values.texts,
        "X,ZZ",
        "operators to measure; Z@0 is Z on site 0",
        ("ground", *_EVOLVING),
        repeats=True,
    ),
    Option(
        "method",
        values.choice("lbfgs", "tdvp", "natural-gradient", "adam"),
        "NAME",
        "lbfgs (the default), tdvp, natural-gradient or adam",
        _SEARCHING,
    ),
    Option(
        "gram",
        values.choice("closed-form", "bicgstab"),
        "NAME",
        "closed-form, or bicgstab for the paper's route",
        _SEARCHING,
        "closed-form",
    ),
    Option(
        "precondition",
        values.switch,
        "",
        "use the paper's preconditioner on its route",
        default=True,
    ),
    Option(
        "starts",
        values.size,
        "N",
        "random starts, of which the lowest wins (default: 1 to 4, by the model)",
        _SEARCHING,
    ),
    Option("seed", values.count, "N", "the seed of the random starts", default=0),
    Option(
        "tol",
        values.positive,
        "TOL",
        "the gradient norm of a search, or the error of a time step (default: about 1e-8)",
    ),
    Option(
        "ground_tol",
        values.positive,
        "TOL",
        "the gradient norm of the search for --from",
        _EVOLVING,
    ),
    Option(
        "max_steps", values.count, "N", "the most steps for each start of a search", default=5000
    ),
    Option(
        "integrator",
        values.choice("dop853", "dopri5", "rkf45"),
        "NAME",
        "dop853, dopri5 or rkf45 (default: by --tol and --every)",
        _EVOLVING,
    ),
    Option(
        "max_step",
        values.positive,
        "DT",
        "the longest time step; a drive is surveyed at half of it or finer",
        _EVOLVING,
    ),
    Option(
        "trust_every",
        values.count,
        "N",
        "steps between samples of the projection error; 0 for none",
        _EVOLVING,
    ),
    Option(
        "variance",
        values.switch,
        "",
        "report the energy variance of a ground state",
        ("ground", "scan", "scaling"),
        True,
    ),
    Option(
        "time_limit",
        values.positive,
        "SECONDS",
        "the most time for each method",
        ("compare",),
        30.0,
    ),
    Option(
        "workers",
        values.size,
        "N",
        "run the points on this many local processes",
        ("scan", "scaling"),
    ),
    Option(
        "scheduler",
        values.text,
        "ADDRESS",
        "run the points on this Dask scheduler",
        ("scan", "scaling"),
    ),
    Option("device", values.text, "DEVICE", "auto, cpu, cuda or cuda:N", default="auto"),
    Option(
        "threads",
        values.size,
        "N",
        "CPU threads (default: PyTorch's choice, and 1 for each point of a scan)",
    ),
    Option(
        "checkpoint_every",
        values.positive,
        "SECONDS",
        "wall time between checkpoints",
        ("ground", "quench"),
        60.0,
    ),
    Option("out", values.text, "DIR", "the run folder (default: a new one under logs/)"),
)

OPTIONS = {option.name: option for option in _TABLE}

# These say where and how a run executes. They do not change what it computes, so a resume may set them anew.
PLACEMENT = ("device", "threads", "checkpoint_every", "workers", "scheduler", "out")


def options_of(command: str) -> dict[str, Option]:
    return {name: option for name, option in OPTIONS.items() if command in option.commands}
