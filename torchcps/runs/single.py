"""One search or one quench in a run folder: starting it, resuming it, and drawing it."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchcps.errors import InputError
from torchcps.formats.files import CHECKPOINT_NAME, read_record, way_out
from torchcps.runs import edits, folder, jobs
from torchcps.runs.settings import Settings, changed, make_settings, read_settings
from torchcps.runs.signals import StopRequest
from torchcps.runs.tasks import Task
from torchcps.states.cps import CPS


def use_threads(settings: Settings) -> None:
    if settings["threads"]:
        torch.set_num_threads(settings["threads"])


def keep_initial(
    path: Path, settings: Settings, saved: CPS | None, used: Settings | None = None
) -> Settings:
    """Write the settings. A saved state is copied, so that the folder reproduces the run when the original has changed."""
    if saved is not None:
        saved.save(path / folder.INITIAL)
        settings = settings | {"state": folder.INITIAL}
    settings = settings | {"out": None}
    edits.save_settings(path, settings, used)
    return settings


def start(settings: Settings) -> dict[str, Any]:
    use_threads(settings)
    saved = jobs.saved_state(settings)
    task = jobs.make_task(
        settings, saved
    )  # before the folder exists, so that bad input leaves nothing behind
    with (
        folder.locked(Path(settings["out"] or folder.new_path(settings["command"]))) as path,
        StopRequest(path) as stop,
    ):
        folder.require_unused(path)
        return _run(path, keep_initial(path, settings, saved), task, stop)


def stored_settings(path: Path) -> tuple[Settings, dict[str, Any] | None]:
    """The settings of a run folder, and its checkpoint if it has one yet. The checkpoint's own settings count."""
    if not (path / CHECKPOINT_NAME).exists():
        if not (path / folder.SETTINGS).exists():
            raise InputError(
                f"{path} holds no run: there is neither {CHECKPOINT_NAME} nor {folder.SETTINGS}."
            )
        return read_settings(path / folder.SETTINGS), None
    record = read_record(path)
    if not record.get("settings"):
        raise InputError(
            f"{path / CHECKPOINT_NAME} was not written by a torchcps command. Resume it from Python."
        )
    given = dict(record["settings"])
    return make_settings(given.pop("command"), given), record


def restore(path: Path, settings: Settings, record: dict[str, Any] | None) -> Task:
    """The task as the checkpoint left it. A checkpoint holds the initial state too, so it needs no other file."""
    if record is None:
        return jobs.make_task(settings, jobs.saved_state(settings))
    with _trusting(path / CHECKPOINT_NAME):
        is_copied = settings["state"] == folder.INITIAL
        saved = (
            CPS._from_record((record["quench"] or record["search"])["initial"])
            if is_copied
            else None
        )
    task = jobs.make_task(settings, saved if is_copied else jobs.saved_state(settings))
    with _trusting(path / CHECKPOINT_NAME):
        task.load_state_dict(record)
    return task


@contextlib.contextmanager
def _trusting(checkpoint: Path) -> Iterator[None]:
    """A checkpoint can be a sound archive and still lack a part."""
    try:
        yield
    except KeyError as error:
        raise InputError(
            f"{checkpoint} is damaged: it lacks {error}. {way_out(checkpoint)}"
        ) from error


def resume(path: Path, changes: dict[str, Any]) -> dict[str, Any]:
    """The caller has seen that `path` holds a search or a quench."""
    with folder.locked(path), StopRequest(path) as stop:
        used, record = stored_settings(path)
        settings = used if record is None else edits.with_edits(path, used, edits.FREE_IN_ONE_RUN)
        settings = changed(settings, changes)
        use_threads(settings)
        task = restore(path, settings, record)
        settings = edits.portable(path, settings)
        edits.save_settings(path, settings, used)
        return _run(path, settings, task, stop)


def _run(path: Path, settings: Settings, task: Task, stop: StopRequest) -> dict[str, Any]:
    from torchcps.runs.training import (  # Lightning takes seconds to import, and bad input should not wait
        Keeper,
        fit,
    )

    if not task.done:
        (path / folder.RESULT).unlink(
            missing_ok=True
        )  # it would pass for the result of the longer run
    fit(task, path / folder.EVENTS, [Keeper(task, path, settings, stop)])
    if not task.done:
        stop.check()
    result = folder.save_result(path, settings["command"], jobs.result_of(settings, task))
    draw(path / folder.PICTURE, settings, task)
    return result


def draw(picture: Path, settings: Settings, task: Task) -> None:
    from torchcps.analysis import plots

    title = f"{settings['model']}, {task.stepper.shape}"
    if task.quench and task.evolving:
        fine = np.linspace(0, task.quench.flow.time, 401)
        exact = jobs.exact_rates(settings, task, fine)
        title = f"{settings['from'] or settings['state']} → {title}"
        names = task.quench.observables.columns
        figure = plots.quench(
            task.quench.result(), {name: task.quench.history[name] for name in names}, fine, exact
        )
    else:
        assert task.search is not None
        figure = plots.search(task.search.history, task.exact)
    plots.save(figure, picture, title)
