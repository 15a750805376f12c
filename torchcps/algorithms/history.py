"""The float64 record of a run."""

import math
from array import array
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

Row = dict[str, float]


class History:
    """Named columns of equal length. A value that was not measured is absent from its row, and NaN in its column."""

    def __init__(self, names: Sequence[str]) -> None:
        self.columns = {name: array("d") for name in names}

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def append(self, row: Row) -> None:
        for name, column in self.columns.items():
            column.append(row.get(name, math.nan))

    def row(self, index: int) -> Row:
        return {
            name: column[index]
            for name, column in self.columns.items()
            if not math.isnan(column[index])
        }

    def __getitem__(self, name: str) -> np.ndarray:
        return np.array(self.columns[name])

    def state_dict(self) -> dict[str, Any]:
        return {name: torch.from_numpy(self[name]) for name in self.columns}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.columns = {name: array("d", column.tolist()) for name, column in state.items()}
