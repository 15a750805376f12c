"""Starting a search or a quench in a run folder, and running it to its end."""

from pathlib import Path

import torch

from torchcps.formats.results import Result, write_result
from torchcps.runs import folder
from torchcps.runs.draw import draw_task
from torchcps.runs.inputs import saved_state, store_inputs
from torchcps.runs.listener import announce
from torchcps.runs.results import result_of
from torchcps.runs.settings.options import Settings
from torchcps.runs.signals import StopRequest
from torchcps.runs.stages import make_task
from torchcps.runs.task import Task


def start_run(settings: Settings) -> Result:
    use_threads(settings)
    saved = saved_state(settings)
    # The task comes before the folder, so that bad input leaves nothing behind.
    task = make_task(settings, saved)
    with folder.claim(settings) as path, StopRequest(path) as stop:
        folder.require_unused(path)
        stored = store_inputs(path, settings, saved)
        return run_to_end(path, stored, task, stop)


def run_to_end(path: Path, settings: Settings, task: Task, stop: StopRequest) -> Result:
    """Step a task in a folder that this process holds, then write its result and its picture."""
    # Lightning takes seconds to import, and bad input should not wait for it.
    from torchcps.runs.lightning.callbacks import FolderKeeper
    from torchcps.runs.lightning.trainer import fit

    if not task.done:  # an earlier result would pass for that of the longer run
        (path / folder.RESULT).unlink(missing_ok=True)
    fit(task, path / folder.EVENTS, [FolderKeeper(task, path, settings, stop)])
    if not task.done:
        stop.check()
    result = write_result(path, settings.command, result_of(settings, task))
    announce(result)
    draw_task(path / folder.PICTURE, settings, task)
    return result


def use_threads(settings: Settings) -> None:
    if settings.threads:
        torch.set_num_threads(settings.threads)
