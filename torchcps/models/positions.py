"""Sites at any positions, such as the atoms of an array."""

import json
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcps.errors import InputError
from torchcps.models.extent import Extent
from torchcps.models.ordering import best_order
from torchcps.models.terms import MAX_CELL
from torchcps.tables.table import Table, without_unit

SAME_PLACE = 1e-9  # of the size of the array
NEAREST = 1.1  # times the shortest distance, up to which two sites are neighbours
CLOSEST_WEIGHT = 3.0  # in couplings of usual neighbours. A closer pair is no more entangled

_TEXT = re.compile(r"\s*positions\s*\((.*)\)\s*", re.DOTALL | re.IGNORECASE)
_FILE = re.compile(r".*\.(csv|tsv|txt|dat)\s*", re.DOTALL | re.IGNORECASE)
_UNIT = "(?:[a-zµμ]?m|microns?|a0|pos|position|coord)$"  # not the "err" of z_err
_COUNTERS = ("", "#", "i", "id", "index", "n", "no", "number", "site", "atom", "qubit")


class Positions:
    """Sites at given positions, for `lattice=`.

    Named models with a power law couple all pairs within their `range`, with distances in the
    units of the positions. A two-site word such as ZZ runs over the pairs that lie within 1.1
    times the shortest distance. Sites keep the numbers of their rows in all input and output.

    Args:
        points: a row of one, two or three coordinates for each site. The couplings read a tensor
            anew at each use, with its gradient.

    Raises:
        InputError: if two sites lie at one place.

    Example:
        >>> pair = tc.Positions([[0, 0], [0, 2]])
        >>> H = tc.Hamiltonian("rydberg(omega=0, delta=0, V=64, range=inf)", lattice=pair)
        >>> 2 * tc.CPS.product("up", lattice=pair).energy(H).item()  # V / r⁶
        1.0
    """

    def __init__(self, points: Any) -> None:
        if isinstance(points, list | tuple) and _holds_a_gradient(points):
            raise InputError("A list would drop the gradients of the positions. Give one tensor.")
        self.points = points if isinstance(points, Tensor) else _as_array(points)
        self.array()

    @classmethod
    def from_csv(cls, path: str | os.PathLike[str]) -> "Positions":
        """The positions in a table, with a row for each site.

        Args:
            path: a text file with commas, semicolons, tabs or spaces. The coordinates are the
                columns named x, y and z, or else all columns of numbers. Units are not converted.

        Returns:
            Positions that no longer need the file.

        Example:
            >>> with open("atoms.csv", "w") as file:
            ...     print("atom,x (um),y (um)", "1,0,0", "2,5,0", sep="\\n", file=file)
            >>> tc.Positions.from_csv("atoms.csv")
            Positions([[0.0, 0.0], [5.0, 0.0]])
        """
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"from_csv takes the path of a file, not {type(path).__name__}.")
        table = Table(os.path.expanduser(path), MAX_CELL)
        rows = np.array([table.numbers(column) for column in _coordinate_columns(table)]).T
        try:
            return cls(rows)
        except InputError as error:
            raise table.error(str(error)) from None

    def __len__(self) -> int:
        return len(self.points)

    def array(self) -> np.ndarray:
        """For the package's own use: the points as they are now, checked."""
        points = _as_array(self.points)
        apart = distances(points)
        apart[np.diag_indices(len(points))] = np.inf
        first, second = np.unravel_index(apart.argmin(), apart.shape)
        if apart[first, second] <= SAME_PLACE * np.ptp(points, axis=0).max():
            raise InputError(
                f"Two atoms lie at one place: the sites {first} and {second} have the same "
                f"position {points[first].tolist()}."
            )
        return points

    def distance(self, first: int, second: int) -> Tensor:
        """For the package's own use: with its gradient in a tensor of points."""
        assert isinstance(self.points, Tensor)
        return torch.linalg.vector_norm((self.points[first] - self.points[second]).double())

    def extent(self) -> Extent:
        """For the package's own use."""
        points = self.array()
        apart = distances(points)
        apart[np.diag_indices(len(points))] = np.inf
        spacing = np.median(apart.min(1)) if len(points) > 1 else 1.0
        weights = np.minimum((spacing / apart) ** 6, CLOSEST_WEIGHT)
        return Extent(
            best_order(points / spacing, weights), False, tuple(map(tuple, points.tolist()))
        )

    def __repr__(self) -> str:
        """This is also how flags and settings files write it."""
        return f"Positions({_as_array(self.points).tolist()})"


def distances(points: np.ndarray) -> np.ndarray:
    return np.linalg.norm(points[:, None] - points, axis=-1)


def read_positions(lattice: Any, folder: Path = Path()) -> Positions | None:
    """From their own text, or a table as seen from `folder`. None for any other lattice."""
    if isinstance(lattice, Positions):
        return lattice
    if isinstance(lattice, str) and (match := _TEXT.fullmatch(lattice)):
        if _FILE.fullmatch(inside := match[1].strip(" '\"")):
            return Positions.from_csv(folder / os.path.expanduser(inside))
        try:
            return Positions(json.loads(inside.translate(str.maketrans("()", "[]"))))
        except (json.JSONDecodeError, RecursionError):
            raise InputError("Write positions as Positions([[0, 0], [1, 0.5]]).") from None
    if isinstance(lattice, os.PathLike) or (isinstance(lattice, str) and _FILE.fullmatch(lattice)):
        return Positions.from_csv(folder / os.path.expanduser(os.fspath(lattice).strip()))
    return None


def _holds_a_gradient(entry: Any) -> bool:
    if isinstance(entry, list | tuple):
        return any(map(_holds_a_gradient, entry))
    return bool(getattr(entry, "requires_grad", False))


def _as_array(points: Any) -> np.ndarray:
    try:
        array = np.array(points.tolist() if isinstance(points, Tensor) else points, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or not len(array) or not 1 <= array.shape[1] <= 3:
        raise InputError(
            "Positions need a row of one, two or three real numbers for each site"
            + (f", and not the shape {array.shape}." if array.ndim else ".")
        )
    if not np.isfinite(array).all():
        raise InputError("A position is NaN or infinite.")
    if len(array) > MAX_CELL:
        raise InputError(f"There are {len(array)} positions, and the limit is {MAX_CELL}.")
    return array


def _coordinate_columns(table: Table) -> list[int]:
    """A column that only counts the rows must not pass for a coordinate."""
    every = sorted({*table.columns, *table.spoilt})

    def name(column: int) -> str:
        first = next(iter(table.names(column)), "")
        return re.sub(r"^(pos|position|coord)[ _]?|[ _]" + _UNIT, "", without_unit(first).lower())

    if named := [column for axis in "xyz" for column in every if name(column) == axis]:
        if len(named) > len({*map(name, named)}):
            raise table.error(f"Two of the columns {table.listed(named)} name the same axis")
        return named
    first = table.numbers(every[0])
    counts = bool(name(every[0])) or first in [
        [n + x for x in range(len(first))] for n in (0.0, 1.0)
    ]
    is_counter = counts and name(every[0]) in _COUNTERS and len(first) > 2
    if len(every) > 3 or (is_counter and len(every) > 1 and (len(every) == 3 or name(every[0]))):
        raise table.error(
            f"It is not clear which of the columns {table.listed(every)} are coordinates. "
            "Name them x, y and z in a header"
        )
    return every
