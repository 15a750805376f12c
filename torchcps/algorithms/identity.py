"""Noticing a checkpoint that belongs to some other run."""

import math
from typing import Any, NoReturn

import torch

from torchcps.engines.schedule import Schedule
from torchcps.errors import InputError
from torchcps.formats.checkpoint import Identity, identity
from torchcps.formats.state import StateRecord
from torchcps.models.terms import fingerprint
from torchcps.states.cps import CPS
from torchcps.states.measure.observables import Observables

SAME_STATE = 1e-11  # the return rate between two searches for one ground state is far smaller


def identity_of(
    shape: str, schedule: Schedule, observables: Observables, time: float | None, **own: Any
) -> Identity:
    """A large constant would hide a change in the other terms, so they also count alone."""
    return identity(
        observables.fingerprints(time),
        shape=shape,
        levels=schedule.frame.levels,
        whole_hamiltonian=fingerprint(schedule.whole_terms(time)).real,
        hamiltonian=fingerprint(schedule.terms(time)).real,
        **own,
    )


def refuse(what: str) -> NoReturn:
    raise InputError(
        f"The checkpoint belongs to another run: its {what} differs. "
        "Resume with the arguments that wrote it, or start without a checkpoint."
    )


def require_same(mine: Identity, stored: Identity) -> None:
    """Numbers may differ by rounding, as between machines. Older checkpoints hold fewer keys."""
    for name, value in stored.items():
        if isinstance(value, float) and isinstance(mine.get(name), float):
            is_same = math.isclose(mine[name], value, rel_tol=1e-10)
        else:
            is_same = mine.get(name) == value
        if not is_same:
            refuse(name)


@torch.no_grad()
def require_same_state(mine: StateRecord, stored: StateRecord) -> None:
    if not mine.layout.frame.is_like(stored.layout.frame):
        refuse("initial state or basis")
    if mine.bases is not None and stored.bases is not None:
        pairs = (mine.correlator, stored.correlator), (mine.bases, stored.bases)
        if not all(
            a.shape == b.shape and torch.allclose(a.cpu(), b.cpu(), 0, 1e-9) for a, b in pairs
        ):
            refuse("initial state")
        return
    first, second = (CPS.from_record(state).cpu() for state in (mine, stored))
    if not (torch.equal(first.correlator, second.correlator) or first.rate(second) < SAME_STATE):
        refuse("initial state")
