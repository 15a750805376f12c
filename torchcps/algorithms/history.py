"""The float64 record of a run."""

import math
from array import array
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

Row = dict[str, float]
Table = dict[str, Tensor]


class History:
    """Named columns of equal length. What was not measured is absent from its row, or else NaN.

    `revision` counts the changes to what was there before, after which a copy must be made anew.
    """

    def __init__(self, names: Sequence[str]) -> None:
        self.columns = {name: array("d") for name in names}
        self.revision = 0

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def __getitem__(self, name: str) -> np.ndarray:
        return np.array(self.columns[name])

    def append(self, row: Row) -> None:
        for name, column in self.columns.items():
            column.append(row.get(name, math.nan))

    def extend(self, columns: Mapping[str, Sequence[float]]) -> None:
        """With many rows, in which all other columns are NaN."""
        blank = [math.nan] * len(next(iter(columns.values())))
        for name, column in self.columns.items():
            column.extend(columns.get(name, blank))

    def add_columns(self, names: Iterable[str]) -> None:
        """Those that it lacks. What a user's function gives is known only once it has run."""
        for name in names:
            if name not in self.columns:
                self.columns[name] = array("d", [math.nan] * len(self))
                self.revision += 1

    def revise(self, index: int, row: Row) -> None:
        for name, column in self.columns.items():
            column[index] = row.get(name, math.nan)
        self.revision += 1

    def row(self, index: int) -> Row:
        cells = ((name, column[index]) for name, column in self.columns.items())
        return {name: value for name, value in cells if not math.isnan(value)}

    def table(self) -> Table:
        """A copy for a checkpoint."""
        return {name: torch.from_numpy(self[name]) for name in self.columns}

    def restore(self, table: Table) -> None:
        self.columns = {name: array("d", column.tolist()) for name, column in table.items()}


def flat_table(
    values: Mapping[str, np.ndarray], errors: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """A column for each entry of each value, followed by that of its error."""
    table = {}
    for name, series in values.items():
        for index in np.ndindex(series.shape[1:]):
            column = f"{name}[{','.join(map(str, index))}]" if index else name
            table[column] = series[(slice(None), *index)]
            if name in errors:
                table[f"{column}_error"] = errors[name][(slice(None), *index)]
    return table
