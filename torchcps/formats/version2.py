"""Checkpoints of version 2, rewritten in the keys of version 3.

Version 2 kept a run in a given shape and one with an accuracy in different forms.
"""

import math
import re
from typing import Any

import torch

from torchcps.formats.records import KIND, record
from torchcps.formats.state import read_layout, write_layout

Record = dict[str, Any]


def migrate(old: Record) -> Record:
    search, quench = old["search"], old["quench"]
    return old | {
        "version": 3,
        "identities": {stage: _identity(one) for stage, one in old["identities"].items()},
        "search": search and _search(search, old["state"]),
        "quench": quench and _quench(quench),
    }


def _identity(old: Record) -> Record:
    """The shape counted the branches, of which a later release may begin more or fewer."""
    if "shape" not in old:
        return old
    return old | {"shape": re.sub(r", \d+ branches$", "", old["shape"])}


def _search(old: Record, latest: Record) -> Record:
    is_automatic = old[KIND] == "automatic search"
    progress = _of_race(old["standing"]) if is_automatic else _of_starts(old["progress"], latest)
    same = {key: old[key] for key in ("seed", "history", "initial")}
    return record("search", progress=progress, **same)


def _of_race(old: Record) -> Record:
    """It had not checked any state for stability."""
    added = {"status": "converged", "to_come": 0.0}
    branches = [
        branch | {"rounds": [one | added for one in branch["rounds"]]} for branch in old["branches"]
    ]
    return old | record("progress", branches=branches, checks=[], is_closed=False)


def _round(layout: Record, steps: int, status: str = "converged", **ending: float) -> Record:
    unknown = dict.fromkeys(("energy", "variance", "gradient_norm"), math.inf)
    own = record("round", layout=layout, steps=steps, status=status, work=0.0)
    return own | unknown | ending | {"is_superposed": False, "is_settled": True, "to_come": 0.0}


def _environment(state: Record) -> Record:
    """A start that has ended kept no ρ, and a start that goes on solves for it again."""
    kind = "plain environment" if read_layout(state).is_plain else "bonded environment"
    return record(
        kind,
        layout=state | record("layout"),
        correlator=state["correlator"],
        density=torch.zeros(0, device="cpu"),
        accuracy=1.0,
    )


def _of_starts(old: Record, latest: Record) -> Record:
    """Each start becomes a branch, whose first round counts the steps of all smaller layouts."""
    endings = {one["index"]: one for one in (*old["paused"], old["best"]) if one}
    branches = []
    for index, start in enumerate(old["finished"]):
        state = endings[index]["state"] if index in endings else latest | {"basis": start["basis"]}
        steps = endings[index]["steps"] if index in endings else start["steps"]
        layout = record("layout", **write_layout(read_layout(state)))
        ending = {key: start[key] for key in ("energy", "gradient_norm", "status")}
        rounds = [_round(layout, start["steps"] - steps), _round(layout, steps, **ending)]
        states = [_environment(state)] if index in endings else []
        branches.append(record("branch", rounds=rounds, states=states, has_failed=False))

    attempt = None
    if descent := old["descent"]:
        layout, index = descent["point"]["environment"]["layout"], old["index"]
        rounds = [_round(layout, descent["earlier_steps"])]
        branches[index : index + 1] = [record("branch", rounds=rounds, states=[], has_failed=False)]
        attempt = record(
            "attempt",
            branch=index,
            descent=descent,
            before=old["solver"],
            variances=0,
            mark=math.inf,
        )
    return record(
        "progress",
        branches=branches,
        attempt=attempt,
        solver=old["solver"],
        lost=0.0,
        checks=[],
        is_closed=not old["planning"],
    )


def _evolution(old: Record) -> Record:
    """It kept no notes for its error bars."""
    flow, *halves = (
        one | {"unchecked": 0, "is_stale": False} for one in (old["flow"], *old["halves"])
    )
    notes = {"time": old["history"]["time"]}
    return old | record("evolution", flow=flow, halves=halves, notes=notes)


def _quench(old: Record) -> Record:
    """A given shape becomes the only trial, whose own record of its shape and work is not read."""
    if old[KIND] == "automatic quench":
        trials = [one | {"evolution": _evolution(one["quench"])} for one in old["trials"]]
        return record("quench", initial=old["initial"], trials=trials)
    ledger = dict.fromkeys(("work", "integral"), torch.zeros_like(old["history"]["time"]))
    only = record(
        "trial", shape=None, evolution=_evolution(old), ledger=ledger, work=0.0, failure=None
    )
    return record("quench", initial=old["initial"], trials=[only])
