"""The work of one run as a single stepper, with its tables and its checkpoint."""

import itertools
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

from torchcps.algorithms.drivers import AnyQuench, AnySearch
from torchcps.algorithms.exact import exact_energy
from torchcps.algorithms.history import History
from torchcps.algorithms.identity import refuse, require_same, require_same_state
from torchcps.algorithms.loop import Report
from torchcps.errors import InputError
from torchcps.formats.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from torchcps.formats.state import StateRecord
from torchcps.models.layout import Layout
from torchcps.states.cps import CPS


class Task:
    """A search alone, a quench from a given state, or a search and then a quench from its result.

    Args:
        search: the first stage, if there is one.
        plan: makes the quench for the layout of its initial state.
        state: the initial state of a quench that has no search.
    """

    def __init__(
        self,
        search: AnySearch | None,
        plan: Callable[[Layout], AnyQuench] | None = None,
        state: CPS | None = None,
    ) -> None:
        self.search = search
        self.plan = plan
        self.exact_energy = exact_energy(search.problem.frozen) if search else None
        self.quench: AnyQuench | None = None
        first = search or state
        if plan and first:  # planning now refuses bad input before the search takes its time
            self.quench = plan(first.layout)
        self.evolving = False
        self.settings: dict[str, Any] | None = None  # of the command that runs it, if one does
        if state is not None:
            self._begin(state)

    def _quench_from(self, layout: Layout) -> AnyQuench:
        """A search may end in another shape or frame than was planned for."""
        assert self.plan is not None and self.quench is not None
        if self.quench.request.layout != layout:
            self.quench = self.plan(layout)
        return self.quench

    def _begin(self, state: CPS) -> None:
        self._quench_from(state.layout).begin(state)
        self.evolving = True

    @property
    def stepper(self) -> AnySearch | AnyQuench:
        stepper = self.quench if self.evolving else self.search
        assert stepper is not None
        return stepper

    @property
    def done(self) -> bool:
        return self.stepper.done and (self.evolving or self.quench is None)

    def step(self) -> None:
        if self.search and self.search.done and not self.evolving:
            self._begin(self.latest_state())
        else:
            self.stepper.step()

    def report(self) -> Report:
        return self.stepper.report()

    def latest_state(self) -> CPS:
        """A copy of the state that the current stage has reached."""
        return CPS.from_record(self.stepper.latest()).to(self.stepper.device)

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
        return self.quench.time

    @cached_property
    def ticks(self) -> float:
        """Logging steps in a unit of time: 1000, unless reports lie very close or far apart."""
        assert self.quench is not None
        gaps = (later - earlier for earlier, later in itertools.pairwise(self.quench.times))
        least = math.ceil(-math.log10(min(gaps, default=1.0)) - 1e-9)
        return 10 ** min(max(3, least), least + 6)

    @property
    def end_time(self) -> float:
        assert self.quench is not None
        return self.quench.times[-1]

    @property
    def is_driven(self) -> bool:
        """Whether there is a quench whose Hamiltonian depends on time."""
        return self.quench is not None and self.quench.schedule.is_timed

    @property
    def is_between_reports(self) -> bool:
        """Whether a quench is under way, and short of the next time at which it reports."""
        if self.quench is None or not self.evolving:
            return False
        times = self.quench.times
        upcoming = min(len(self.quench.history), len(times) - 1)
        return self.time < times[upcoming]

    @property
    def _stages(self) -> dict[str, AnySearch | AnyQuench]:
        stages = {"search": self.search, "quench": self.quench}
        return {name: stage for name, stage in stages.items() if stage}

    def state_dict(self) -> dict[str, Any]:
        """All that a resume needs, and the latest state, in types that load with weights_only."""
        identities = {name: stage.identity() for name, stage in self._stages.items()}
        snapshots = {
            name: stage.snapshot()
            for name, stage in self._stages.items()
            if stage is self.search or self.evolving
        }
        checkpoint = Checkpoint(self.settings, self.stepper.latest(), identities, snapshots)
        return write_checkpoint(checkpoint)

    def _starts_as(self, initial: StateRecord) -> bool:
        assert self.search is not None
        return self.search.done and self.search.latest().layout == initial.layout

    def load_state_dict(self, record: dict[str, Any]) -> None:
        constant = self.search.problem.constant if self.search else 0.0
        checkpoint = read_checkpoint(record, self.stepper.device, constant)
        if checkpoint.identities.keys() != self._stages.keys():
            refuse("kind")
        for name, stage in self._stages.items():
            require_same(stage.identity(), checkpoint.identities[name])
        if self.search:
            self.search.restore(checkpoint.snapshots["search"])
        if (snapshot := checkpoint.snapshots.get("quench")) is None:
            return
        if self.search is None:
            assert self.quench is not None
            require_same_state(self.quench.initial, snapshot.initial)
        elif self.quench and self.quench.accuracy and not self._starts_as(snapshot.initial):
            return  # a tighter accuracy asks for a better initial state, and the quench begins anew
        elif not self.search.done:
            raise InputError(
                "The quench has begun, so its initial state cannot take more steps. "
                "Start a new run."
            )
        self._quench_from(snapshot.initial.layout).restore(snapshot)
        self.evolving = True
