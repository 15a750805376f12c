"""Choosing and saving the picture of a run. Matplotlib is imported only when one is drawn."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from torchcps.algorithms.evolution.quench import Quench
from torchcps.algorithms.thermal.result import Thermal
from torchcps.errors import InputError
from torchcps.formats.results import Result, read_result
from torchcps.models.knots import PLAIN_KNOTS
from torchcps.models.parameters import brief
from torchcps.runs import folder
from torchcps.runs.levels import spectrum_from
from torchcps.runs.restore import read_folder, restore_task
from torchcps.runs.results import exact_rates
from torchcps.runs.settings import edits
from torchcps.runs.settings.options import CHECKPOINTED, Settings
from torchcps.runs.task import Task
from torchcps.states.cps import CPS
from torchcps.states.measure.observables import QUANTITIES, profile_in

EXACT_CURVE_POINTS = 401


def _checked(picture: Path) -> Path:
    if picture.suffix not in (".png", ".pdf", ".svg"):
        raise InputError(f"A picture is a .png, .pdf or .svg file, not '{picture}'.")
    return picture


def draw_state(picture: Path, state: CPS, observe: list[str]) -> Path:
    import torchcps.plots as plots

    _checked(picture)
    operators = (
        profile_in(name) or name for name in observe if name not in (*QUANTITIES, "entropies")
    )
    figure = state.plot(next(operators, None))
    plots.save(figure, picture, figure.get_suptitle())
    return picture


def draw_folder(path: Path, picture: Path | None) -> Path:
    """Draw a folder's run as far as it has come, and give the picture's path."""
    path = folder.named_by(path)
    picture = _checked(picture or path / folder.PICTURE)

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
    import torchcps.plots as plots

    stepper = task.stepper
    shape = plots.shape_of(task.latest_state(), stepper.accuracy)
    if isinstance(task.quench, Quench) and settings.command == "thermal":
        if not len(task.quench.history):
            raise InputError("The run has reached no temperature yet, so there is nothing to draw.")
        figure, title = Thermal.of(task.quench.result()).plot(), _title(settings)
    elif task.quench and task.evolving:
        times = np.linspace(0, task.time, EXACT_CURVE_POINTS)
        rates = exact_rates(settings, task, times)
        figure = plots.plot_quench(task.quench.result(), None if rates is None else (times, rates))
        title = _title(settings)
    else:
        columns = {name: stepper.history[name] for name in stepper.history.columns}
        figure = plots.plot_search(columns, task.exact_energy)
        title = _title(replace(settings, model=settings.from_ or settings.model, time=None))
    plots.save(figure, picture, f"{title}\n{shape}")


def _title(settings: Settings) -> str:
    """The model with its parameters, and the initial state."""
    title = PLAIN_KNOTS.sub(lambda pulse: brief(pulse[0]), settings.model or "a Pulser sequence")
    if settings.time:
        start = f"the ground state of {settings.from_}" if settings.from_ else settings.state
        title = f"{start} → {title}"
    elif settings.state:
        title = f"{title}, from {settings.state}"
    values = (settings.set or {}).items()
    return ", ".join([title, *(f"{name} = {brief(value)}" for name, value in values)])


def _system(settings: Settings) -> str:
    return "".join(f", {brief(name)}" for name in (settings.site, settings.lattice) if name)


def _shared_shape(settings: Settings) -> str:
    """What all points of a grid have in common."""
    names = ("lattice", "length", "site", "overlap", "width", "stride", "bond", "basis", "accuracy")
    given = [
        f"{name} {brief(getattr(settings, name))}" for name in names if getattr(settings, name)
    ]
    is_chosen = settings.command == "scan" and not {"overlap", "width"} & {*settings.varied_options}
    return ", ".join(given) or ("shapes chosen for the default accuracy" if is_chosen else "")


def draw_result(picture: Path, settings: Settings, result: Result) -> None:
    """Draw a run whose result holds all that its picture shows."""
    import torchcps.plots as plots

    if result["command"] == "spectrum" and "extent" in result:
        figure = spectrum_from(result).plot()
        plots.save(figure, picture, f"{_title(settings)}\n{result['extent']['sites']} sites")
        return
    if result["command"] == "spectrum":
        figure = spectrum_from(result).plot(settings.broadening)
        shape = ", ".join(f"{name} {result[name]}" for name in ("width", "stride", "bond"))
        plots.save(figure, picture, "\n".join([_title(settings), shape + _system(settings)]))
        return
    plotters = {
        "compare": plots.plot_comparison,
        "scan": plots.plot_scan,
        "scaling": plots.plot_scaling,
    }
    figure = plotters[result["command"]](result)
    plots.save(figure, picture, f"{_title(settings)}\n{_shared_shape(settings)}")
