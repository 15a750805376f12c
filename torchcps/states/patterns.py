"""Product states as users name them."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path

from torchcps.errors import InputError, suggestion
from torchcps.models.spins import coherent_states, snap
from torchcps.models.system import System
from torchcps.models.tokens import tidy
from torchcps.states.origin import is_followed

_HALF = math.pi / 2
DIRECTIONS = {  # polar angle and azimuth
    "up": (0.0, 0.0),
    "down": (math.pi, 0.0),
    "+z": (0.0, 0.0),
    "-z": (math.pi, 0.0),
    "+x": (_HALF, 0.0),
    "-x": (_HALF, math.pi),
    "+y": (_HALF, _HALF),
    "-y": (_HALF, -_HALF),
}
ELECTRON_LEVELS = ["empty", "up", "down", "double"]
ALTERNATING = ("neel", "checkerboard", "stripes")

Pattern = str | Sequence[Any]

_SEPARATOR = r"\s*[,\s]\s*"
_ALTERNATING = re.compile(r"(neel|checkerboard|stripes)(?:\s*\(\s*(\S+?)\s*,\s*(\S+?)\s*\))?")


def _tidy(text: str) -> str:
    return tidy(text).strip().lower().replace("néel", "neel")


def is_pattern(text: str) -> bool:
    """Whether text names a product state of some kind of site, and so is no path."""
    written = _tidy(text)
    names = [*DIRECTIONS, *ELECTRON_LEVELS, *"xyz", "neel"]
    entries = re.split(_SEPARATOR, written)
    return bool(_ALTERNATING.fullmatch(written)) or all(
        entry in names or entry.isdecimal() for entry in entries
    )


def _named_spinor(name: str, system: System) -> np.ndarray:
    levels, signed = system.levels, "+" + name if name in ("x", "y", "z") else name
    if system.is_fermionic and levels > 2:  # a number could mean a level, or so many electrons
        known = ELECTRON_LEVELS[:levels]
        if name not in ("0", *known):
            raise InputError(f"Unknown state '{name}' of an electron. Use {', '.join(known)}.")
        return np.eye(levels, dtype=complex)[0 if name == "0" else known.index(name)]
    if system.site:
        if name.isdecimal() and int(name) < levels:
            return np.eye(levels, dtype=complex)[int(name)]
        is_clock = system.site.kind == "clock"
        if is_clock and signed == "+x":
            return np.full(levels, levels**-0.5, dtype=complex)
        raise InputError(
            f"Unknown state '{name}' of {system.site_name}. Use a level from 0 to {levels - 1}, "
            f"{'+x, ' if is_clock else ''}or a pattern such as 1,0."
        )
    if signed in DIRECTIONS:
        return snap(coherent_states(levels, *map(np.array, DIRECTIONS[signed])))
    if name == "0" and levels % 2:
        return np.eye(levels, dtype=complex)[levels // 2]
    known = [*DIRECTIONS, *(ALTERNATING if system.lattice else ["neel"])]
    raise InputError(
        f"Unknown state '{name}'. Use {', '.join(known)} or a pattern such as up,down."
        + suggestion(name, known)
    )


def _spinor(entry: Any, system: System) -> np.ndarray:
    if isinstance(entry, str):
        return _named_spinor(entry, system)
    if any(map(is_followed, entry if isinstance(entry, list | tuple) else [entry])):
        raise InputError(
            "CPS.product has no gradient in its amplitudes. Detach them, or build the tensor for "
            "CPS(tensor)."
        )
    vector = np.asarray(entry, dtype=complex)
    if vector.shape != (system.levels,) or not 0 < np.linalg.norm(vector) < math.inf:
        raise InputError(
            f"The state of a site must be a name, or {system.levels} finite amplitudes that are "
            "not all zero."
        )
    return vector / np.linalg.norm(vector)


def _names(text: str, system: System) -> list[str]:
    written = _tidy(text)
    if not (match := _ALTERNATING.fullmatch(written)):
        return re.split(_SEPARATOR, written.replace("neel", "up,down"))
    has_spin = system.site is None or (system.is_fermionic and system.levels > 2)
    both = match.groups()[1:] if match[2] else ("up", "down") if has_spin else ("1", "0")
    if system.extent and not system.is_a_chain:
        return [both[colour] for colour in _finite_colours(match[1], system)]
    colours = system.lattice.colours(match[1]) if system.lattice else [0, 1]
    period = next(n for n in range(1, len(colours) + 1) if colours[n:] + colours[:n] == colours)
    return [both[colour] for colour in colours[:period]]


def _finite_colours(pattern: str, system: System) -> list[int]:
    """On an array, a checkerboard gives nearest neighbours different colours."""
    assert system.extent is not None
    if system.lattice:
        return np.resize(system.lattice.colours(pattern), system.cell).tolist()
    if pattern == "stripes":
        raise InputError("Stripes need a lattice. For an array, name the state of each site.")
    order, bonds = system.extent.order, system.bonds()
    pairs = [(order[x], order[x + step]) for one in bonds for x, step in enumerate(one) if step]
    joined = coo_array(
        (np.ones(len(pairs)), tuple(np.reshape(pairs, (-1, 2)).T)), (system.cell,) * 2
    )
    steps = shortest_path(joined.tocsr(), directed=False, unweighted=True)
    colours = [int(row[np.isfinite(row)][0]) % 2 for row in steps]
    if any(colours[first] == colours[second] for first, second in pairs):
        raise InputError("No checkerboard fits these positions. Name the state of each site.")
    return colours


def read_pattern(pattern: Pattern, system: System) -> list[np.ndarray]:
    """The state of each site of a unit cell, in the user's frame and in the order of the chain."""
    entries = _names(pattern, system) if isinstance(pattern, str) else pattern
    if len(entries) == 0:
        raise InputError("A product state needs at least one site.")
    spinors = [_spinor(entry, system) for entry in entries]
    if (extent := system.extent) is None:
        return spinors
    if extent.sites % len(spinors) and len(spinors) > max(2, extent.sites // 2):
        raise InputError(
            f"The state has {len(spinors)} entries, which is the wrong length for {extent}. Give "
            "one for each site, or a short pattern that repeats."
        )
    return [spinors[site % len(spinors)] for site in extent.order]
