"""A whole ground-state search as one stepper: its starts, its basis angles, and its growth from narrow states."""

import contextlib
import math
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcps.algorithms import starts
from torchcps.algorithms.descent import Descent, ImaginaryTime
from torchcps.algorithms.history import History
from torchcps.algorithms.identity import require_same, require_same_state
from torchcps.algorithms.lbfgs import LBFGS
from torchcps.algorithms.mean_field import Minimum, close_rivals, product_minima
from torchcps.algorithms.observables import Observables, Observe
from torchcps.errors import InputError, one_of, positive_number, whole_number
from torchcps.formats.files import moved
from torchcps.kernels.field import GRAMS, CPSField
from torchcps.kernels.memory import history_length, require_memory
from torchcps.kernels.shape import Shape
from torchcps.kernels.stiffness import softness
from torchcps.linalg.devices import Device, resolve_device, without_autograd
from torchcps.models.flips import per_stride, require_fit
from torchcps.models.frame import Basis, Frame
from torchcps.models.operator import Hamiltonian, Operator, as_hamiltonian, size
from torchcps.models.terms import constant_of, fingerprint, without_constant
from torchcps.states.construction import widen
from torchcps.states.cps import CPS, require_state, state_record
from torchcps.states.expectation import Gauged

METHODS = ("lbfgs", "tdvp", "natural-gradient", "adam")
COLUMNS = (
    "step",
    "start",
    "width",
    "energy",
    "gradient_norm",
    "step_size",
    "evaluations",
    "solver_iterations",
    "gram_residual",
)
RELATIVE_TOLERANCE = 1e-8
WATCH_EVERY = 20
MAX_RIVALS = 4
GROWTH_MEMORIES = (
    64  # a search at k > 2 grows from this D, below which a step costs the same at every width
)
SEVERAL_STARTS_ENTRIES = 2**12


@dataclass(frozen=True)
class Start:
    """How one start ended."""

    energy: float
    converged: bool
    status: str
    gradient_norm: float
    steps: int
    basis: Basis


class Search:
    """See `ground_state` for the arguments. Each start's random numbers follow from the seed and its index alone.

    The constant in H is kept apart as `offset`. Of the energies here, only those of the history include it.
    """

    @torch.inference_mode(False)  # some methods need autograd, whatever mode the caller is in
    def __init__(
        self,
        hamiltonian: Operator | str,
        overlap: int | None = None,
        *,
        width: int | None = None,
        stride: int | None = None,
        basis: Basis | None = None,
        method: str | None = None,
        gram: str = "closed-form",
        precondition: bool = True,
        starts: int | None = None,
        seed: int | None = 0,
        tol: float | None = None,
        max_steps: int = 5000,
        initial: CPS | None = None,
        device: Device = None,
        observe: Observe = (),
    ) -> None:
        levels = None if initial is None else require_state("initial", initial)._shape.levels
        self.hamiltonian = as_hamiltonian(hamiltonian, levels)
        self.frozen = Hamiltonian(
            Operator.from_terms(self.hamiltonian.terms_at(), self.hamiltonian.levels)
        )
        self.terms, self.offset = (
            without_constant(self.frozen.terms),
            constant_of(self.frozen.terms).real,
        )
        self.gram, self.precondition = one_of("gram", gram, GRAMS), precondition
        self.method = one_of(
            "method",
            ("lbfgs" if gram == GRAMS[0] else "tdvp") if method is None else method,
            METHODS,
        )
        if gram == "bicgstab" and self.method not in ("lbfgs", "tdvp"):
            raise InputError(
                f"gram='bicgstab' goes with the methods tdvp and lbfgs, not with {self.method}."
            )
        self.scale, self.max_steps = size(self.terms), whole_number("max_steps", max_steps, 0)
        self.tol = RELATIVE_TOLERANCE * self.scale if tol is None else positive_number("tol", tol)
        self.seed = (
            int(torch.randint(2**31, (), device="cpu"))
            if seed is None
            else whole_number("seed", seed, 0)
        )
        self.device = (
            initial.device if initial is not None and device is None else resolve_device(device)
        )
        self.auto, self.initial = basis == "auto", initial
        if initial is None:
            self.shape = Shape.of(overlap, width, stride, self.hamiltonian.levels)
            self.frame = self._frame_at("z" if basis is None or self.auto else basis)
        else:
            if basis is not None and (
                self.auto or Frame(basis=basis).direction != initial._frame.direction
            ):
                raise InputError(
                    f"The initial state fixes the basis, {initial.basis}. Leave basis out."
                )
            same = overlap is None and width is None and stride is None
            with torch.no_grad():
                self.initial = (
                    initial.canonical()
                    if same
                    else initial.widen(overlap, width=width, stride=stride)
                )
            self.shape, self.frame = self.initial._shape, initial._frame
        require_fit(self.terms, self.frame, self.shape.stride)
        self._prepare(self.frame)
        task = (
            "lbfgs"
            if self.method == "lbfgs"
            else "descent"
            if self.method == "tdvp"
            else "autograd"
        )
        require_memory(self.shape, task, self.device, self._real, measuring=bool(observe))
        self.count = self._default_starts() if starts is None else whole_number("starts", starts)
        self.open_ended = starts is None  # then close rivals get starts of their own

        self.observables = Observables(observe, self.shape.levels, COLUMNS, evolving=False)
        self.history = History([*COLUMNS, *self.observables.quantities, *self.observables.columns])
        self.finished: list[Start] = []
        self.best: dict[str, Any] | None = (
            None  # the record of the best state so far, with the index of its start
        )
        self.paused: dict[int, dict[str, Any]] = {}  # the starts that ran out of steps, by index
        self.index, self.earlier_steps = (
            0,
            0,
        )  # the present start, and its steps before this descent
        self.planning = True  # until every start has had its first turn
        self.spent = [0, 0]  # evaluations and solver iterations of the descents that have ended
        self.done = False
        self._begin_start()

    def _frame_at(self, basis: Basis) -> Frame:
        return starts.choose_twist(
            self.terms, Frame(self.hamiltonian.levels, basis), self.shape.stride
        )

    def _prepare(self, frame: Frame) -> None:
        self.frame, self.flips = frame, per_stride(self.terms, frame, self.shape.stride)
        self.signs = starts.positive_signs(self.flips, self.shape)
        vars(self).pop("minima", None)

    @cached_property
    def minima(self) -> list[Minimum]:
        return product_minima(self.terms, self.frame, self.shape.stride)

    def planned_minima(self) -> tuple[list[Minimum | None], int]:
        """Where the first starts begin, and how many of these are rivals of the very first."""
        fitting = [minimum for minimum in self.minima if self.shape.stride % minimum.period == 0]
        to_beat = self.finished[0].energy if self.finished and not self.auto else -math.inf
        best, *rivals = close_rivals(fitting, to_beat)[: 1 + MAX_RIVALS]
        far = starts.far_from_the_best(fitting)
        return [best, *rivals, None if any(far is rival for rival in rivals) else far], len(rivals)

    @property
    def _real(self) -> bool:
        plain = self.method in ("lbfgs", "tdvp") and self.gram == "closed-form"
        return plain and self.signs is not None and self.initial is None and not self.auto

    def _default_starts(self) -> int:
        """Local minima are common where signs must be found or the basis is turned, and cheap to avoid at small sizes."""
        if self.auto:
            return 2
        if self.initial is not None:
            return 1
        turned = abs(math.sin(2 * self.frame.direction[0])) > 1e-12
        if self.shape.entries > SEVERAL_STARTS_ENTRIES:
            return 2 if turned else 1
        return 4 if turned or self.signs is None else 1

    def _begin_start(self) -> None:
        index, follow = len(self.finished), False
        if self.planning and self.auto:
            from torchcps.algorithms.basis import next_angle  # scipy.optimize is slow to import

            planned = next_angle([start.energy for start in self.finished], self.count)
            self.planning = planned is not None
            if planned is not None:
                self._prepare(self._frame_at(planned[0]))
                follow = (
                    planned[1] and self.best is not None and self.best["twist"] == self.frame.twist
                )
        elif self.planning:
            rivals = self.planned_minima()[1] if self.open_ended and self.initial is None else 0
            self.planning = index < self.count + rivals
        if not self.planning:
            self._continue_paused()
            return
        self.index, self.earlier_steps = index, 0
        generator = torch.Generator("cpu").manual_seed(
            int(np.random.SeedSequence([self.seed, index]).generate_state(1)[0])
        )
        shape = self.shape
        if follow and self.best is not None:
            tensor = starts.kick(self.best["correlator"], shape, generator)
        elif self.initial is not None:
            tensor = starts.kick(
                self.initial.correlator.detach(), shape, generator, 0.3 if index else starts.KICK
            )
        else:
            while shape.blocks > 2 and shape.memories > GROWTH_MEMORIES and self.signs is not None:
                shape = replace(shape, width=shape.width - shape.stride)
            minima, turn = self.planned_minima()[0], index % self.count if self.auto else index
            tensor = starts.first_tensor(
                minima[turn] if turn < len(minima) else None, shape, self.signs, generator
            )
        self._descend(tensor, shape)

    def _continue_paused(self) -> None:
        """Take up a start that ran out of steps, if the search has since been given more."""
        index = next(
            (n for n, record in self.paused.items() if record["steps"] < self.max_steps), None
        )
        self.done = index is None
        if index is not None:
            record = self.paused.pop(index)
            self.index, self.earlier_steps = index, self.finished[index].steps - record["steps"]
            self._prepare(Frame(self.shape.levels, record["basis"], record["twist"]))
            self._descend(record["correlator"], self.shape)
            self.descent.steps = record["steps"]

    def _descend(self, tensor: Tensor, shape: Shape) -> None:
        tensor = tensor.to(self.device, torch.float64 if self._real else torch.complex128)
        self.field = CPSField(self.frozen, shape, self.frame, tensor, self.gram, self.precondition)
        settings = (self.field, tensor, self.scale, self.tol, self.max_steps)
        self.descent: Descent
        if self.method == "lbfgs":
            self.descent = LBFGS(
                *settings,
                history_length(shape, self._real),
                softness(self.flips, shape, self.scale, self.device),
            )
        elif self.method == "tdvp":
            self.descent = ImaginaryTime(*settings)
        else:
            from torchcps.algorithms.autograd_descent import Adam, NaturalDescent

            self.descent = Adam(*settings) if self.method == "adam" else NaturalDescent(*settings)
        if (
            shape != self.shape
        ):  # a narrow state is only a start for the next one, which moves its rows anyway
            self.descent.tol = max(
                self.tol, min(1e-4 * self.scale, self.descent.gradient_norm / 30)
            )

    @property
    def evaluations(self) -> int:
        return self.spent[0] + (0 if self.done else self.field.evaluations)

    @torch.inference_mode(False)
    @torch.no_grad()
    def step(self) -> None:
        """One step of the present descent, and one row of the history."""
        descent, field = self.descent, self.field
        if descent.status is None:
            with (
                without_autograd(self.device)
                if self.method in ("lbfgs", "tdvp")
                else contextlib.nullcontext()
            ):
                descent.step()
        row = (
            len(self.history) + 1,
            self.index,
            field.shape.width,
            descent.energy + self.offset,
            descent.gradient_norm,
        )
        work = (descent.step_size, self.evaluations, self.spent[1] + field.iterations)
        self.history.append(
            dict(zip(COLUMNS, (*row, *work, field.residual), strict=True)) | self._watch()
        )
        if (status := descent.status) is None:
            return
        self.spent = [self.evaluations, self.spent[1] + field.iterations]
        tensor = descent.point.tensor
        steps, own_steps = self.earlier_steps + descent.steps, descent.steps
        start = Start(
            descent.energy,
            status == "converged",
            status,
            descent.gradient_norm,
            steps,
            self.frame.basis,
        )
        del descent, self.descent  # free its memory before the next one is built
        if field.shape != self.shape:
            self.earlier_steps = steps
            wider = replace(field.shape, width=field.shape.width + field.shape.stride)
            self._descend(widen(tensor, field.shape, wider), wider)
            return
        record = state_record(tensor, self.shape, self.frame)
        if (
            self.best is None
            or self.best["start"] == self.index
            or self._better(start, self.finished[self.best["start"]])
        ):
            self.best = record | {"start": self.index}
        if status == "max-steps":
            self.paused[self.index] = record | {"steps": own_steps}
        self.finished[self.index : self.index + 1] = [start]
        self._begin_start()

    def _watch(self) -> dict[str, float]:
        """The observables, at every few steps: they can cost more than a step."""
        descent = self.descent
        if not (self.observables.quantities or self.observables.operators) or (
            descent.steps % WATCH_EVERY and not descent.status
        ):
            return {}
        point = descent.point
        return self.observables.measure(
            Gauged.of(point.tensor.to(torch.complex128), self.field.shape, self.frame, point.metric)
        )

    def _better(self, new: Start, old: Start) -> bool:
        if abs(new.energy - old.energy) < 1e-13 * self.scale:
            return new.converged and not old.converged
        return new.energy < old.energy

    def fingerprint(self) -> float:
        return fingerprint(self.frozen.terms).real

    def _identity(self) -> dict[str, Any]:
        """What a checkpoint must share with the search that takes it up."""
        basis = "auto" if self.auto else list(self.frame.direction)
        names = {
            "method": self.method,
            "gram": self.gram,
            "basis": basis,
            "kind of start": self.initial is None,
        }
        return (
            names | {"Hamiltonian": fingerprint(self.terms).real} | self.observables.identity(None)
        )

    def record(self) -> dict[str, Any]:
        """The stored form of the best state if the search has ended, and of the present one if not."""
        if self.done and self.best is not None:
            return self.best
        return state_record(self.descent.point.tensor, self.field.shape, self.frame)

    def state_dict(self) -> dict[str, Any]:
        return {
            "seed": self.seed,
            "history": self.history.state_dict(),
            "finished": [asdict(start) for start in self.finished],
            "best": self.best,
            "spent": self.spent,
            "identity": self._identity(),
            "paused": dict(self.paused),
            "progress": {
                "index": self.index,
                "earlier_steps": self.earlier_steps,
                "planning": self.planning,
            },
            "initial": None
            if self.initial is None
            else state_record(self.initial.correlator, self.shape, self.frame),
            "descent": None if self.done else self.descent.state_dict(),
            "place": [
                (self.shape if self.done else self.field.shape).width,
                self.frame.basis,
                self.frame.twist,
            ],
        }

    @torch.inference_mode(False)
    @torch.no_grad()
    def load_state_dict(self, state: dict[str, Any]) -> None:
        if "progress" not in state:
            state = self._from_version_1(state)
        require_same(self._identity(), state["identity"])
        if self.initial is not None and state["initial"] is not None:
            require_same_state(self.initial, CPS._from_record(state["initial"]))
        self.paused = dict(state["paused"])
        self.index, self.earlier_steps, self.planning = (
            state["progress"][n] for n in ("index", "earlier_steps", "planning")
        )
        self.seed, self.best, self.spent = state["seed"], state["best"], list(state["spent"])
        self.history.load_state_dict(state["history"])
        self.finished = [Start(**start) for start in state["finished"]]
        self.done = state["descent"] is None
        width, basis, twist = state["place"]
        self._prepare(Frame(self.shape.levels, basis, twist))
        if state["initial"] is not None:
            self.initial = CPS._from_record(state["initial"])
        vars(self).pop("descent", None)
        if not self.done:
            descent = moved(state["descent"], self.device)
            self._descend(descent["point"]["tensor"], replace(self.shape, width=width))
            self.descent.load_state_dict(descent)
        else:
            self._continue_paused()

    def _from_version_1(self, state: dict[str, Any]) -> dict[str, Any]:
        """Its energies include the constant, and it kept only the best of the starts that ran out of steps."""
        finished = [
            start | {"energy": start["energy"] - self.offset} for start in state["finished"]
        ]
        descent, best, paused = state["descent"], state["best"], {}
        if descent is not None:
            point = descent["point"] | {"energy": descent["point"]["energy"] - self.offset}
            record = [descent["record"][0] - self.offset, descent["record"][1]]
            descent = descent | {
                "point": point,
                "energy": descent["energy"] - self.offset,
                "record": record,
            }
        if best is not None and finished[best["start"]]["status"] == "max-steps":
            paused[best["start"]] = best | {"steps": finished[best["start"]]["steps"]}
        narrow = (state["history"]["start"] == len(finished)) & (
            state["history"]["width"] < state["place"][0]
        )
        progress = {
            "index": len(finished),
            "earlier_steps": int(narrow.sum()),
            "planning": descent is not None,
        }
        return state | {
            "finished": finished,
            "descent": descent,
            "paused": paused,
            "progress": progress,
            "identity": {},
        }
