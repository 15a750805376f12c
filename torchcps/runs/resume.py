"""Continuing whatever a run folder holds."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchcps.formats.results import Result, read_result
from torchcps.runs import folder
from torchcps.runs.commands import run_command
from torchcps.runs.locks import locked
from torchcps.runs.restore import read_folder, restore_task
from torchcps.runs.settings import edits
from torchcps.runs.settings.checks import with_changes
from torchcps.runs.settings.options import CHECKPOINTED, PLACEMENT
from torchcps.runs.signals import StopRequest
from torchcps.runs.start import run_to_end, use_threads


def resume_folder(path: Path, changes: Mapping[str, Any]) -> Result:
    """`changes` holds the options that the user has given anew."""
    path = folder.named_by(path)
    # A checkpoint shows the kind of run without being read, which can take gigabytes.
    if (path / folder.CHECKPOINT).exists():
        return _resume_task(path, changes)

    if used := edits.recorded(path):
        free = PLACEMENT if used.command == "compare" else edits.FREE_IN_A_GRID
        settings = edits.with_edits(path, used, free)
    else:
        settings, _ = read_folder(path)
    if settings.command in CHECKPOINTED:
        return _resume_task(path, changes)
    if settings.command == "compare" and (result := read_result(path)):
        return result
    return run_command(with_changes(settings, {**changes, "out": path}), again=True)


def _resume_task(path: Path, changes: Mapping[str, Any]) -> Result:
    """Continue a search or a quench. One that has no checkpoint yet starts over."""
    with locked(path), StopRequest(path) as stop:
        used, checkpoint = read_folder(path)
        settings = used
        if checkpoint is not None:
            settings = edits.with_edits(path, used, edits.FREE_IN_ONE_RUN)
        settings = with_changes(settings, changes)
        if checkpoint is not None:
            edits.require_no_less(used, settings)
        use_threads(settings)
        task = restore_task(path, settings, checkpoint)
        settings = edits.portable(path, settings)
        edits.save_settings(path, settings, used)
        return run_to_end(path, settings, task, stop)
