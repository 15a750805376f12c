"""Noticing a checkpoint that belongs to some other run."""

import math
from typing import Any, NoReturn

import torch

from torchcps.errors import InputError
from torchcps.states.cps import CPS

SAME_STATE = 1e-11  # the return rate between two searches for one ground state is far smaller


def refuse(what: str) -> NoReturn:
    raise InputError(
        f"The checkpoint belongs to another run: its {what} differs. "
        "Resume with the arguments that wrote it, or start without a checkpoint."
    )


def require_same(mine: dict[str, Any], stored: dict[str, Any]) -> None:
    """Numbers may differ by rounding, as between machines. Older checkpoints hold fewer keys."""
    for name, value in stored.items():
        numbers = isinstance(value, float) and isinstance(mine.get(name), float)
        if not (
            math.isclose(mine[name], value, rel_tol=1e-10) if numbers else mine.get(name) == value
        ):
            refuse(name)


@torch.no_grad()
def require_same_state(mine: CPS, stored: CPS) -> None:
    stored = stored.to(mine.device)
    frames = [(state._frame.direction, state._frame.twist) for state in (mine, stored)]
    if frames[0] != frames[1]:
        refuse("initial state or basis")
    if not (
        torch.equal(mine.correlator, stored.correlator) or mine.rate(stored).item() < SAME_STATE
    ):
        refuse("initial state")
