"""The comparison mode: every minimiser from one initial state."""

import time
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer

from torchcps.algorithms.ground import GroundState
from torchcps.algorithms.search import Search
from torchcps.analysis import plots
from torchcps.analysis.exact import exact_energy
from torchcps.errors import ConvergenceError
from torchcps.formats.files import write_text
from torchcps.runs import edits, folder, jobs
from torchcps.runs.settings import Settings
from torchcps.runs.signals import StopRequest
from torchcps.runs.single import keep_initial, use_threads
from torchcps.runs.tasks import Task
from torchcps.runs.training import fit
from torchcps.states.cps import CPS

METHODS: dict[str, dict[str, Any]] = {
    "tdvp": {"method": "tdvp"},
    "tdvp-bicgstab": {"method": "tdvp", "gram": "bicgstab"},
    "natural-gradient": {"method": "natural-gradient"},
    "lbfgs": {"method": "lbfgs"},
    "adam": {"method": "adam"},
}


class _Clock(Callback):
    """The time spent in steps alone, after each of them."""

    def __init__(self, limit: float, stop: StopRequest) -> None:
        self.limit, self.stop = limit, stop
        self.seconds: list[float] = []

    def on_train_start(self, *arguments: Any) -> None:
        self.stop.listen()

    def on_train_batch_start(self, *arguments: Any) -> None:
        self.began = time.perf_counter()

    def on_train_batch_end(self, trainer: Trainer, *arguments: Any) -> None:
        self.seconds.append(
            (self.seconds[-1] if self.seconds else 0) + time.perf_counter() - self.began
        )
        trainer.should_stop |= self.seconds[-1] > self.limit or self.stop.number is not None


def compare(settings: Settings, again: bool = False) -> dict[str, Any]:
    """With `again`, the folder holds an interrupted comparison, which starts afresh so that its times stay fair."""
    use_threads(settings)
    saved = jobs.saved_state(settings)
    model = jobs.hamiltonians(settings, saved)["model"]
    state = jobs.initial_state(settings, saved, model.spin)
    shape = (
        {name: settings[name] for name in ("overlap", "width", "stride", "basis")}
        if state is None
        else {}
    )
    first = Search(
        model,
        **shape,
        initial=state,
        starts=1,
        seed=settings["seed"],
        max_steps=0,
        device=settings["device"],
    )
    while not first.done:
        first.step()
    state = GroundState(first).state
    with (
        folder.locked(Path(settings["out"] or folder.new_path("compare"))) as path,
        StopRequest(path) as stop,
    ):
        if not again:
            folder.require_unused(path)
        edits.record_used(path, keep_initial(path, settings, saved))
        methods = {name: _run_method(name, model, state, settings, path, stop) for name in METHODS}
        curves = [
            [name, n + 1, *row]
            for name, m in methods.items()
            for n, row in enumerate(zip(m["seconds"], m["energies"], strict=True))
        ]
        write_text(
            path / "history.csv",
            folder.csv_text([["method", "step", "seconds", "energy"], *curves]),
        )
        result = folder.save_result(
            path,
            "compare",
            {"methods": methods, "exact_energy": exact_energy(model)} | jobs.layout_of(state),
        )
        plots.save(plots.comparison(result), path / folder.PICTURE, settings["model"])
        return result


def _run_method(
    name: str, model: Any, state: CPS, settings: Settings, path: Path, stop: StopRequest
) -> dict[str, Any]:
    options = METHODS[name] | {key: settings[key] for key in ("seed", "tol", "max_steps")}
    clock, search, error = _Clock(settings["time_limit"], stop), None, None
    if "gram" in options and state._shape.blocks != 2:
        error = "The paper's route needs the paper's shape, an overlap."
    else:
        try:
            search = Search(
                model,
                initial=state,
                precondition=settings["precondition"] or "gram" not in options,
                **options,
            )
            fit(Task(search), path / folder.EVENTS / name, [clock])
        except ConvergenceError as failure:
            error = str(failure)
    stop.check()
    last = search.history.row(-1) if search and len(search.history) else {}
    status = (
        "failed"
        if error or not search
        else search.finished[0].status
        if search.done
        else "time-limit"
    )
    return {
        "energy": last.get("energy"),
        "converged": status == "converged",
        "status": status,
        "error": error,
        "gradient_norm": last.get("gradient_norm"),
        "evaluations": int(last.get("evaluations", 0)),
        "solver_iterations": int(last.get("solver_iterations", 0)),
        "time": clock.seconds[-1] if clock.seconds else 0.0,
        "energies": search.history["energy"] if search else [],
        "seconds": clock.seconds,
    }
