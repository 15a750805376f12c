"""The comparison of minimisers: each of them from one initial state, against the clock."""

import contextlib
import time
from pathlib import Path
from typing import Any

from tqdm import tqdm

from torchcps.algorithms.drivers import AnySearch
from torchcps.algorithms.exact import exact_energy
from torchcps.algorithms.loop import run
from torchcps.errors import ConvergenceError
from torchcps.formats.files import write_text
from torchcps.formats.results import Result, write_result
from torchcps.models.operator import Hamiltonian
from torchcps.models.plane import is_plane
from torchcps.runs import folder, inputs
from torchcps.runs.draw import draw_result
from torchcps.runs.entries import layout_of
from torchcps.runs.events import EventFile
from torchcps.runs.listener import announce
from torchcps.runs.scalars import scalars_of
from torchcps.runs.settings import edits
from torchcps.runs.settings.options import Settings
from torchcps.runs.signals import StopRequest
from torchcps.runs.stages import make_search
from torchcps.runs.start import use_threads
from torchcps.runs.task import Task
from torchcps.states.cps import CPS

METHODS: dict[str, dict[str, Any]] = {
    "tdvp": {"method": "tdvp"},
    "tdvp-bicgstab": {"method": "tdvp", "gram": "bicgstab"},
    "natural-gradient": {"method": "natural-gradient"},
    "lbfgs": {"method": "lbfgs"},
    "adam": {"method": "adam"},
    "vumps": {"method": "vumps"},
}
ON_THE_PLANE = ["natural-gradient", "lbfgs"]


def run_comparison(settings: Settings, again: bool = False) -> Result:
    """With `again`, an interrupted comparison starts afresh, so that its times stay fair."""
    use_threads(settings)
    saved = inputs.saved_state(settings)
    model = inputs.hamiltonians(settings, saved).model
    state = _common_start(settings, model, saved)
    with folder.claim(settings) as path, StopRequest(path) as stop:
        if not again:
            folder.require_unused(path)
        stored = inputs.store_inputs(path, settings, saved)
        edits.record_used(path, stored)
        unfit = "tdvp-bicgstab" if state.bond > 1 else "vumps"
        names = ON_THE_PLANE if is_plane(model.system) else [one for one in METHODS if one != unfit]
        methods = {name: _run_method(name, model, state, settings, path, stop) for name in names}
        write_text(path / folder.HISTORY, folder.csv_text(_history_rows(methods)))
        content = {"methods": methods, "exact_energy": exact_energy(model), **layout_of(state)}
        result = write_result(path, settings.command, content)
        announce(result)
        draw_result(path / folder.PICTURE, settings, result)
        return result


def _common_start(settings: Settings, model: Hamiltonian, saved: CPS | None) -> CPS:
    """The state from which a search would take its first step."""
    initial = inputs.initial_state(settings, saved, model)
    if initial is not None:
        initial.uncertainty = None  # its shape stays, whoever chose it
    inputs.layout_for(settings, saved)  # a comparison needs its shape
    search = make_search(
        settings,
        model,
        initial,
        starts=1,
        max_steps=0,
        tol=None,
        precondition=True,
        device=settings.device,
    )
    return CPS.from_record(search.run().latest()).to(search.device)


def _run_method(
    name: str, model: Hamiltonian, state: CPS, settings: Settings, path: Path, stop: StopRequest
) -> Result:
    options = METHODS[name]
    is_papers_route = "gram" in options
    seconds: list[float] = []
    search: AnySearch | None = None
    error = None
    if is_papers_route and not state.layout.is_papers_shape:
        error = "The paper's route needs the paper's shape, an overlap with no bond."
    else:
        precondition = settings.precondition or not is_papers_route
        try:
            search = make_search(settings, model, state, precondition=precondition, **options)
            _step_and_time(search, seconds, path / folder.EVENTS / name, settings.time_limit, stop)
        except ConvergenceError as failure:
            error = str(failure)
    stop.check()

    last = search.history.row(-1) if search and len(search.history) else {}
    status = _status(search, error)
    return {
        "energy": last.get("energy"),
        "converged": status == "converged",
        "status": status,
        "error": error,
        "gradient_norm": last.get("gradient_norm"),
        "evaluations": int(last.get("evaluations", 0)),
        "solver_iterations": int(last.get("solver_iterations", 0)),
        "time": seconds[-1] if seconds else 0.0,
        "energies": search.history["energy"] if search else [],
        "seconds": seconds,
    }


def _step_and_time(
    search: AnySearch, seconds: list[float], events: Path, limit: float, stop: StopRequest
) -> None:
    """After each step, `seconds` gains the time that steps alone have taken."""
    task = Task(search)
    bar = tqdm(desc=events.name, unit=" steps", disable=None, leave=False)
    with contextlib.closing(EventFile(events)) as file, bar:
        began = time.perf_counter()

        def must_stop() -> bool:
            nonlocal began
            if len(seconds) < len(search.history):
                seconds.append(sum(seconds[-1:]) + time.perf_counter() - began)
                step, scalars = scalars_of(task, search.history, len(seconds) - 1)
                file.log(scalars, step)
                bar.update()
                began = time.perf_counter()
            return stop.requested or sum(seconds[-1:]) > limit

        run(search, until=must_stop)


def _status(search: AnySearch | None, error: str | None) -> str:
    return "failed" if error or search is None else search.status or "time-limit"


def _history_rows(methods: dict[str, Result]) -> list[list[Any]]:
    rows: list[list[Any]] = [["method", "step", "seconds", "energy"]]
    for name, method in methods.items():
        curve = zip(method["seconds"], method["energies"], strict=True)
        for step, (seconds, energy) in enumerate(curve, start=1):
            rows.append([name, step, seconds, energy])
    return rows
