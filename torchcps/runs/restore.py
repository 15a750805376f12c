"""Reading a run folder back: its settings, and its task as the checkpoint left it."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torchcps.errors import InputError
from torchcps.formats.checkpoint import initial_state, stored_settings
from torchcps.formats.files import read_record, way_out
from torchcps.runs import folder
from torchcps.runs.inputs import saved_state
from torchcps.runs.settings.checks import make_settings
from torchcps.runs.settings.earlier import as_begun
from torchcps.runs.settings.file import read_settings
from torchcps.runs.settings.options import Settings
from torchcps.runs.stages import make_task
from torchcps.runs.task import Task
from torchcps.states.cps import CPS

Checkpoint = dict[str, Any]


def read_folder(path: Path) -> tuple[Settings, Checkpoint | None]:
    """A folder's settings, and its checkpoint if it has one. The checkpoint's settings count."""
    if not (path / folder.CHECKPOINT).exists():
        if not (path / folder.SETTINGS).exists():
            raise InputError(
                f"{path} holds no run: there is neither {folder.CHECKPOINT} nor {folder.SETTINGS}."
            )
        return read_settings(path / folder.SETTINGS), None
    checkpoint = read_record(path)
    if not (stored := stored_settings(checkpoint)):
        raise InputError(
            f"{path / folder.CHECKPOINT} was not written by a torchcps command. "
            "Resume it from Python."
        )
    given = dict(stored)
    command = given.pop("command")
    return as_begun(make_settings(command, given)), checkpoint


def restore_task(path: Path, settings: Settings, checkpoint: Checkpoint | None) -> Task:
    """A checkpoint holds the initial state too, so it needs no other file."""
    if checkpoint is None:
        return make_task(settings, saved_state(settings))
    saved: CPS | None
    if settings.state == folder.INITIAL:
        with _reporting_gaps(path / folder.CHECKPOINT):
            saved = CPS.from_record(initial_state(checkpoint))
    else:
        saved = saved_state(settings)
    task = make_task(settings, saved)
    with _reporting_gaps(path / folder.CHECKPOINT):
        task.load_state_dict(checkpoint)
    return task


@contextlib.contextmanager
def _reporting_gaps(file: Path) -> Iterator[None]:
    """A checkpoint can be a sound archive and still lack a part."""
    try:
        yield
    except KeyError as error:
        raise InputError(f"{file} is damaged: it lacks {error}. {way_out(file)}") from error
