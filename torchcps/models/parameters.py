"""The parameters of operator text: telling them from keywords, and reading their values."""

import re
import unicodedata
from collections.abc import Mapping
from os import PathLike
from typing import Any

from torchcps.errors import InputError, suggestion
from torchcps.models import finite, scalars
from torchcps.models import terms as algebra
from torchcps.models.lattices import Lattice
from torchcps.models.positions import Positions
from torchcps.models.pulse import Pulse
from torchcps.models.sites import Site
from torchcps.models.system import System
from torchcps.models.terms import Terms
from torchcps.models.tokens import is_pulse_text


def brief(value: Any) -> str:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        value = [one.tolist() if hasattr(one, "tolist") else one for one in value]
    if isinstance(value, int | float):
        return f"{value:g}"
    text = "f(t)" if callable(value) and not isinstance(value, Pulse) else str(value)
    return text if len(text) <= 40 else text[:37] + "..."


def as_in_text(name: str) -> str:
    """Text is normalised before it is read, so the name of a parameter must be too."""
    return unicodedata.normalize("NFKC", name)


def sorted_out(parameters: dict[str, Any], **keywords: Any) -> list[Any]:
    """The keywords' values. One that only a parameter could have goes among the parameters."""
    for name, value in keywords.items():
        is_text = isinstance(value, str) and not is_pulse_text(value)
        if not (
            value is None
            or is_text
            or isinstance(value, Mapping | Site | Lattice | Positions | PathLike)
        ):
            parameters[name], keywords[name] = value, None
    return list(keywords.values())


def unless_named(
    parameters: dict[str, Any], text: Any, named: set[str], **keywords: Any
) -> list[Any]:
    """The keywords' values. One that the text names, or that is `named`, is a parameter."""
    for name, value in keywords.items():
        is_in_text = isinstance(text, str) and re.search(rf"(?<![^\W\d]){name}\b", as_in_text(text))
        if value is not None and (is_in_text or name in named):
            parameters[name], keywords[name] = value, None
    return list(keywords.values())


def scalar_on(name: str, value: Any, system: System) -> Terms:
    """On a finite lattice, a list may have the shape of its grid."""
    if system.extent is None:
        return scalars.scalar(name, value, system.levels)
    grid = system.grid if system.lattice else None
    entries = scalars.entries_of(name, value, system.levels, grid)
    if entries is None:
        return scalars.scalar(name, value, system.levels)
    if any(algebra.cell_of(entry) > 1 for entry in entries):
        wanted = f"the shape {grid} or one axis" if grid else "one axis"
        raise InputError(f"{name} is a list of lists. For {system.extent} it must have {wanted}.")
    return finite.over_sites(name, entries, system)


def require_used(parameters: dict[str, Any], used: set[str], has_text: bool = True) -> None:
    """A parameter that the text does not name is most likely misspelt."""
    for name in parameters:
        if as_in_text(name) not in used:
            cause = "the text does not name it" if has_text else "only text has parameters"
            raise InputError(f"The parameter '{name}' is unused: {cause}.{suggestion(name, used)}")
