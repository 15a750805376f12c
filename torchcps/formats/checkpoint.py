"""The stored form of a run: its settings, its latest state, and the solver state of each stage."""

from dataclasses import dataclass
from typing import Any

import torch

from torchcps.formats import version1, version2
from torchcps.formats.keys import IDENTITY_KEYS, OBSERVABLE_KEY
from torchcps.formats.records import decode, encode
from torchcps.formats.state import StateRecord, read_state, write_state
from torchcps.formats.versions import CHECKPOINT_FORMAT, stamp

STAGES = ("search", "quench")

Identity = dict[str, Any]


def identity(observables: dict[str, float], **values: Any) -> Identity:
    """By their stored keys."""
    named = {IDENTITY_KEYS[name]: value for name, value in values.items()}
    return named | {OBSERVABLE_KEY.format(name): value for name, value in observables.items()}


@dataclass(frozen=True)
class Checkpoint:
    """`identities` tell each stage's problem from others. Only stages that began have snapshots."""

    settings: dict[str, Any] | None
    state: StateRecord
    identities: dict[str, Identity]
    snapshots: dict[str, Any]


def write_checkpoint(checkpoint: Checkpoint) -> dict[str, Any]:
    record = stamp(CHECKPOINT_FORMAT) | {
        "settings": checkpoint.settings,
        "state": write_state(checkpoint.state),
        "identities": checkpoint.identities,
    }
    return record | {stage: encode(checkpoint.snapshots.get(stage)) for stage in STAGES}


def read_checkpoint(record: dict[str, Any], device: torch.device, constant: float) -> Checkpoint:
    """`constant` is that of the search's Hamiltonian, which version 1 did not keep apart."""
    version = record["version"]
    if version < 2:
        record = version1.migrate(record, constant)
    if version < 3:
        record = version2.migrate(record)
    snapshots = {stage: decode(record[stage], device) for stage in STAGES if record[stage]}
    return Checkpoint(record["settings"], read_state(record), record["identities"], snapshots)


def stored_settings(record: dict[str, Any]) -> dict[str, Any] | None:
    """Those of the command that wrote a checkpoint of any version, if one did."""
    return record.get("settings")


def initial_state(record: dict[str, Any]) -> StateRecord:
    """The state that the latest stage of a checkpoint of any version was given."""
    return read_state((record["quench"] or record["search"])["initial"])
