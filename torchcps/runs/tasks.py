"""A search or a quench as a run sees it: a stepper with named tables, scalars to log, and a checkpoint record."""

import math
from collections.abc import Callable
from typing import Any

from torchcps.algorithms.ground import GroundState
from torchcps.algorithms.history import History
from torchcps.algorithms.identity import require_same_state
from torchcps.algorithms.quench import Quench
from torchcps.algorithms.search import Search
from torchcps.analysis.exact import exact_energy
from torchcps.errors import InputError
from torchcps.formats import files as storage
from torchcps.states.cps import CPS

Scalars = dict[str, float]

FLOOR = 1e-17  # shown in place of an exact zero on a log scale


def _log10(value: float) -> float:
    return math.log10(max(abs(value), FLOOR))


class Task:
    """A search alone, a quench from a given state, or a search whose result a quench then starts from."""

    def __init__(
        self,
        search: Search | None,
        plan: Callable[[Any], Quench] | None = None,
        state: CPS | None = None,
    ) -> None:
        self.search, self.plan = search, plan
        self.exact = exact_energy(search.frozen) if search else None
        # Planning the quench now refuses bad input before the search takes its time.
        self.quench = (
            plan(state._frame if state is not None else search and search.frame) if plan else None
        )
        self.evolving = False
        self.settings: dict[str, Any] | None = None  # of the command that runs it, if one does
        if state is not None:
            self._begin(state)

    def _begin(self, state: CPS) -> None:
        assert self.plan is not None and self.quench is not None
        if self.quench.frame != state._frame:
            self.quench = self.plan(state._frame)
        self.quench.begin(state)
        self.evolving = True

    @property
    def stepper(self) -> Search | Quench:
        stepper = self.quench if self.evolving else self.search
        assert stepper is not None
        return stepper

    @property
    def done(self) -> bool:
        return self.stepper.done and (self.evolving or self.quench is None)

    def step(self) -> None:
        if self.search and self.search.done and not self.evolving:
            self._begin(GroundState(self.search).state)
        else:
            self.stepper.step()

    @property
    def tables(self) -> dict[str, History]:
        """The main table is "history". The search before a quench has its own."""
        tables = (
            {"preparation" if self.quench else "history": self.search.history}
            if self.search
            else {}
        )
        return tables | ({"history": self.quench.history} if self.quench else {})

    def scalars(self, table: str, index: int) -> tuple[int, Scalars]:
        """The step and the values to log for one row. Loggers keep float32, so small differences go in as logarithms."""
        history = self.tables[table]
        row, before = history.row(index), history.row(max(index - 1, 0))
        scalars = {
            "solver_iterations": row["solver_iterations"]
            - (before["solver_iterations"] if index else 0)
        }
        if row["gram_residual"]:
            scalars["log10_gram_residual"] = _log10(row["gram_residual"])
        if self.quench and history is self.quench.history:
            scalars["log10_energy_drift"] = _log10(row["energy"] - history.columns["energy"][0])
            scalars |= {
                name: value
                for name, value in row.items()
                if name not in (*scalars, "gram_residual", "steps", "evaluations")
            }
            return round(row["time"] * self.quench.ticks), {
                f"quench/{name}": value for name, value in scalars.items()
            }
        scalars |= {
            name: row[name]
            for name in ("energy", "step_size", *(("entropy",) if "entropy" in row else ()))
        }
        scalars |= {
            name: value
            for name, value in row.items()
            if self.search and name in self.search.observables.columns
        }
        scalars["log10_gradient_norm"] = _log10(row["gradient_norm"])
        if index and before["start"] == row["start"]:
            scalars["log10_energy_change"] = _log10(row["energy"] - before["energy"])
        if self.exact is not None:
            scalars["log10_energy_error"] = _log10(row["energy"] - self.exact)
        return index + 1, {f"ground/{name}": value for name, value in scalars.items()}

    def state_dict(self) -> dict[str, Any]:
        """All that a resume needs, in types that load with weights_only=True. `state` is the latest state."""
        stages = {
            "settings": self.settings,
            "search": self.search.state_dict() if self.search else None,
            "quench": self.quench.state_dict() if self.quench and self.evolving else None,
        }
        return (
            storage.stamp(storage.CHECKPOINT_FORMAT)
            | {"state": self.stepper.record(), "problem": self._problem()}
            | stages
        )

    def _problem(self) -> list[Any]:
        """Enough to notice a checkpoint of some other run."""
        stages = [stage for stage in (self.search, self.quench) if stage]
        return [
            [
                type(stage).__name__.lower(),
                str(stage.shape),
                stage.shape.levels,
                stage.fingerprint(),
            ]
            for stage in stages
        ]

    def load_state_dict(self, record: dict[str, Any]) -> None:
        mine, theirs = self._problem(), record.get("problem", [])
        if len(mine) != len(theirs) or not all(
            a[:3] == b[:3] and math.isclose(a[3], b[3], rel_tol=1e-10)
            for a, b in zip(mine, theirs, strict=True)
        ):
            raise InputError(
                "The checkpoint belongs to another run: its kind, shape, spin or Hamiltonian differs."
            )
        if self.search:
            self.search.load_state_dict(record["search"])
        self.evolving = record["quench"] is not None
        if self.evolving and self.search and not self.search.done:
            raise InputError(
                "The quench has begun, so its initial state cannot take more steps. Start a new run."
            )
        if self.plan and self.evolving:
            initial = CPS._from_record(record["quench"]["initial"])
            assert self.quench is not None
            if self.search is None:
                require_same_state(
                    CPS._of(self.quench.initial, self.quench.shape, self.quench.frame), initial
                )
            if self.quench.frame != initial._frame:
                self.quench = self.plan(initial._frame)
            self.quench.load_state_dict(record["quench"])
