"""The work of one run as a single stepper, with its tables and its checkpoint."""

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


class Task:
    """A search alone, a quench from a given state, or a search and then a quench from its result.

    Args:
        search: the first stage, if there is one.
        plan: makes the quench for the frame of its initial state.
        state: the initial state of a quench that has no search.
    """

    def __init__(
        self,
        search: Search | None,
        plan: Callable[[Any], Quench] | None = None,
        state: CPS | None = None,
    ) -> None:
        self.search = search
        self.plan = plan
        self.exact_energy = exact_energy(search.frozen) if search else None
        self.quench: Quench | None = None
        if plan:  # planning the quench now refuses bad input before the search takes its time
            self.quench = plan(state._frame if state is not None else search and search.frame)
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

    def latest_state(self) -> CPS:
        """A copy of the state that the current stage has reached."""
        return CPS._from_record(self.stepper.record()).to(self.stepper.device)

    @property
    def tables(self) -> dict[str, History]:
        """The main table is "history". The search before a quench has its own."""
        tables = {}
        if self.search:
            tables["preparation" if self.quench else "history"] = self.search.history
        if self.quench:
            tables["history"] = self.quench.history
        return tables

    @property
    def time(self) -> float:
        """How far the quench has come."""
        assert self.quench is not None
        return self.quench.flow.time

    @property
    def end_time(self) -> float:
        assert self.quench is not None
        return self.quench.times[-1]

    @property
    def is_driven(self) -> bool:
        """Whether there is a quench whose Hamiltonian depends on time."""
        return self.quench is not None and self.quench.field.timed

    @property
    def is_between_reports(self) -> bool:
        """Whether a quench is under way, and short of the next time at which it reports."""
        if self.quench is None or not self.evolving:
            return False
        times = self.quench.times
        upcoming = min(len(self.quench.history), len(times) - 1)
        return self.time < times[upcoming]

    def state_dict(self) -> dict[str, Any]:
        """All that a resume needs, and the latest state, in types that load with weights_only."""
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
                "The checkpoint belongs to another run: "
                "its kind, shape, spin or Hamiltonian differs."
            )
        if self.search:
            self.search.load_state_dict(record["search"])
        self.evolving = record["quench"] is not None
        if self.evolving and self.search and not self.search.done:
            raise InputError(
                "The quench has begun, so its initial state cannot take more steps. "
                "Start a new run."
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
