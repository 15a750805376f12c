"""Choosing and saving the picture of a run. Matplotlib is imported only when one is drawn."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from torchcps.errors import InputError
from torchcps.formats.results import Result, read_result
from torchcps.runs import folder
from torchcps.runs.restore import read_folder, restore_task
from torchcps.runs.results import exact_rates
from torchcps.runs.settings import edits
from torchcps.runs.settings.options import CHECKPOINTED, Settings
from torchcps.runs.task import Task

EXACT_CURVE_POINTS = 401


def draw_folder(path: Path, picture: Path | None) -> Path:
    """Draw a folder's run as far as it has come, and give the picture's path."""
    path = folder.named_by(path)
    picture = picture or path / folder.PICTURE
    if picture.suffix not in (".png", ".pdf", ".svg"):
        raise InputError(f"A picture is a .png, .pdf or .svg file, not '{picture}'.")

    used = edits.recorded(path)  # an edited settings.yaml must not give the picture its title
    settings, checkpoint = (used, None) if used else read_folder(path)
    if checkpoint is not None:
        task = restore_task(path, replace(settings, device="cpu"), checkpoint)
        draw_task(picture, settings, task)
        return picture

    result = read_result(path)
    if not result:
        raise InputError(f"{path} has nothing to draw yet.")
    if settings.command in CHECKPOINTED:
        raise InputError(f"{path} has lost its checkpoint, from which the picture is drawn.")
    draw_result(picture, settings, result)
    return picture


def draw_task(picture: Path, settings: Settings, task: Task) -> None:
    """Draw the stage that a search or a quench has reached."""
    from torchcps.analysis import plots

    title = f"{settings.model}, {task.stepper.layout}"
    if task.quench and task.evolving:
        title = f"{settings.from_ or settings.state} → {title}"
        exact_times = np.linspace(0, task.time, EXACT_CURVE_POINTS)
        exact = exact_rates(settings, task, exact_times)
        observables = {name: task.quench.history[name] for name in task.quench.observables.columns}
        figure = plots.plot_quench(task.quench.result(), observables, exact_times, exact)
    else:
        assert task.search is not None
        figure = plots.plot_search(task.search.history, task.exact_energy)
    plots.save(figure, picture, title)


def draw_result(picture: Path, settings: Settings, result: Result) -> None:
    """Draw a run whose result holds all that its picture shows."""
    from torchcps.analysis import plots

    plotters = {
        "compare": plots.plot_comparison,
        "scan": plots.plot_scan,
        "scaling": plots.plot_scaling,
    }
    figure = plotters[result["command"]](result)
    plots.save(figure, picture, settings.model)
