"""From a user's input to `Settings`: each option is parsed, and then they are checked together."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchcps.errors import InputError, one_of, suggestion
from torchcps.runs.settings import attachments, limits, pulses
from torchcps.runs.settings.options import COMMANDS, OPTIONS, YIELDING_AXES, Settings, options_of

_REQUIRED = {"quench": ("time",), "scan": ("vary",)}  # besides the model


def make_settings(command: str, given: Mapping[str, Any], folder: Path = Path()) -> Settings:
    """`given` holds options by name, as text or as Python values. None leaves the default.

    The files that they name are found from `folder`.
    """
    own = options_of(one_of("command", command, COMMANDS))
    parsed = {}
    for name, value in given.items():
        if name not in own:
            raise InputError(f"'{name}' is not a setting of {command}.{_hint(name, command)}")
        if value is not None:
            parsed[name] = _parse(name, value, folder)
    if "sequence" in parsed:
        parsed = _with_a_sequence(parsed)
    settings = Settings(command).with_values(parsed)
    _check_together(settings)
    for name in set(YIELDING_AXES) & set(settings.varied_options) & set(settings.vary or ()):
        axes = dict(settings.vary or {})
        axes[name] = [_parse(name, value) for value in axes[name]]
        settings = settings.with_values({"vary": axes})
    return settings


def _with_a_sequence(parsed: dict[str, Any]) -> dict[str, Any]:
    for name in ("model", "from", "set", "spin", "site", "lattice", "length", "periodic"):
        if name in parsed:
            raise InputError(
                f"A sequence brings its atoms and its Hamiltonian. Leave --{name} out."
            )
    defaults = attachments.sequence_defaults(
        parsed["sequence"], bool(parsed.get("with_modulation"))
    )
    if parsed.get("time", 0) > defaults["time"]:
        raise InputError(f"--time lies past the end of the sequence, at {defaults['time']:g} µs.")
    return defaults | parsed


def with_changes(settings: Settings, changes: Mapping[str, Any]) -> Settings:
    """Local workers take the place of a cluster, and the other way round."""
    kept = settings.by_name()
    if "betas" in changes or "temperatures" in changes:
        kept = {
            name: value for name, value in kept.items() if name not in ("betas", "temperatures")
        }
    if "workers" in changes or "scheduler" in changes:
        kept.pop("workers", None)
        kept.pop("scheduler", None)
    return make_settings(settings.command, kept | dict(changes))


def _hint(name: str, command: str) -> str:
    if name in OPTIONS:
        return f" It belongs to {', '.join(OPTIONS[name].commands)}."
    return suggestion(name, options_of(command))


def _parse(name: str, value: Any, folder: Path = Path()) -> Any:
    limits.require_modest(name, value)
    try:
        if name == "vary":
            limits.require_small_grid(value)
        if name == "set":
            parameters = pulses.parameters(value, folder)
            limits.require_modest(name, parameters)  # with its tables, as a resume will see it
            return parameters
        if name in ("lattice", "sequence"):
            return getattr(attachments, name)(value, folder)
        return OPTIONS[name].parse(value)
    except InputError as error:
        cause = str(error)
        sentence = cause if cause.endswith("?") else cause.rstrip(".") + "."
        raise InputError(f"{name}: {sentence}") from None


def _check_together(settings: Settings) -> None:
    command = settings.command
    if settings.with_modulation and not settings.sequence:
        raise InputError("--with-modulation is that of a Pulser sequence, and needs --sequence.")
    for name in ("sequence" if settings.sequence else "model", *_REQUIRED.get(command, ())):
        option = OPTIONS[name]
        if not getattr(settings, option.attribute):
            raise InputError(f"{command} needs {option.flag} {option.metavar}: {option.help}.")
    if settings.time and bool(settings.from_) == bool(settings.state):
        raise InputError(
            'A quench begins in one state: give either --from "ising(h=1.5)" or --state +x.'
        )
    if settings.density and settings.time and settings.state:
        raise InputError("--density is that of the ground state of --from. A --state has its own.")
    if settings.from_ and not settings.time:
        raise InputError("--from begins a quench, which needs --time.")
    if command == "scaling" and len(settings.series()) != 1:
        raise InputError(
            "scaling needs one series: --overlaps 2:8, --widths 4:12 or --bonds 4,6,8,12."
        )
    for name in settings.series():
        if getattr(settings, name):
            raise InputError(f"--{name}s already sets the {name}. Leave --{name} out.")
    if settings.broadening is not None and not settings.operator:
        raise InputError("--broadening is that of S(q, ω), which needs --operator.")
    if settings.workers and settings.scheduler:
        raise InputError("Give either --workers or --scheduler, not both.")
    for name in settings.vary or ():
        if name in (settings.set or ()):
            raise InputError(f"'{name}' is both set and varied.")
