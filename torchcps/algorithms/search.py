"""A whole ground-state search as one stepper: its starts, its basis angles, and its growth from narrow states."""

import contextlib
import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcps.algorithms import starts
from torchcps.algorithms.descent import Descent, ImaginaryTime
from torchcps.algorithms.history import History
from torchcps.algorithms.lbfgs import LBFGS
from torchcps.algorithms.observables import Observables, Observe
from torchcps.errors import InputError, one_of, positive_number, whole_number
from torchcps.kernels.field import GRAMS, CPSField
from torchcps.kernels.memory import history_length, require_memory
from torchcps.kernels.shape import Shape
from torchcps.kernels.stiffness import softness
from torchcps.linalg.devices import Device, resolve_device, without_autograd
from torchcps.operators.flips import per_stride, require_fit
from torchcps.operators.frame import Basis, Frame
from torchcps.operators.operator import Hamiltonian, Operator, as_hamiltonian, size
from torchcps.operators.terms import fingerprint
from torchcps.states.construction import widen
from torchcps.states.cps import CPS, require_state, state_record
from torchcps.states.expectation import Gauged
from torchcps.states.storage import moved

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
GROWTH_MEMORIES = 64  # a search at k > 2 grows from this D, below which a step costs the same at every width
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
    """See `ground_state` for the arguments. Each start's random numbers follow from the seed and its index alone."""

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
        self.terms = self.hamiltonian._frozen()
        self.frozen = Hamiltonian(Operator._of(self.terms, self.hamiltonian.levels))
        self.gram, self.precondition = one_of("gram", gram, GRAMS), precondition
        self.method = one_of("method", ("lbfgs" if gram == GRAMS[0] else "tdvp") if method is None else method, METHODS)
        if gram == "bicgstab" and self.method not in ("lbfgs", "tdvp"):
            raise InputError(f"gram='bicgstab' goes with the methods tdvp and lbfgs, not with {self.method}.")
        self.scale, self.max_steps = size(self.terms), whole_number("max_steps", max_steps, 0)
        self.tol = RELATIVE_TOLERANCE * self.scale if tol is None else positive_number("tol", tol)
        self.seed = int(torch.randint(2**31, (), device="cpu")) if seed is None else whole_number("seed", seed, 0)
        self.device = initial.device if initial is not None and device is None else resolve_device(device)
        self.auto, self.initial = basis == "auto", initial
        if initial is None:
            self.shape = Shape.of(overlap, width, stride, self.hamiltonian.levels)
            self.frame = self._frame_at("z" if basis is None or self.auto else basis)
        else:
            if basis is not None and (self.auto or Frame(basis=basis).direction != initial._frame.direction):
                raise InputError(f"The initial state fixes the basis, {initial.basis}. Leave basis out.")
            same = overlap is None and width is None and stride is None
            self.initial = initial.canonical() if same else initial.widen(overlap, width=width, stride=stride)
            self.shape, self.frame = self.initial._shape, initial._frame
        require_fit(self.terms, self.frame, self.shape.stride)
        self._prepare(self.frame)
        task = "lbfgs" if self.method == "lbfgs" else "descent" if self.method == "tdvp" else "autograd"
        require_memory(self.shape, task, self.device, self._real, measuring=bool(observe))
        self.count = self._default_starts() if starts is None else whole_number("starts", starts)

        self.observables = Observables(observe, self.shape.levels, COLUMNS, evolving=False)
        self.history = History([*COLUMNS, *self.observables.quantities, *self.observables.columns])
        self.finished: list[Start] = []
        self.best: dict[str, Any] | None = None  # the record of the best state so far, with the index of its start
        self.spent = [0, 0]  # evaluations and solver iterations of the descents that have ended
        self.done = False
        self._begin_start()

    def _frame_at(self, basis: Basis) -> Frame:
        return starts.choose_twist(self.terms, Frame(self.hamiltonian.levels, basis), self.shape.stride)

    def _prepare(self, frame: Frame) -> None:
        self.frame, self.flips = frame, per_stride(self.terms, frame, self.shape.stride)
        self.signs = starts.positive_signs(self.flips, self.shape)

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
        if self.auto:
            from torchcps.algorithms.basis import next_angle  # scipy.optimize is slow to import

            if (planned := next_angle([start.energy for start in self.finished], self.count)) is None:
                self.done = True
                return
            self._prepare(self._frame_at(planned[0]))
            follow = planned[1] and self.best is not None and self.best["twist"] == self.frame.twist
        elif index == self.count:
            self.done = True
            return
        generator = torch.Generator("cpu").manual_seed(int(np.random.SeedSequence([self.seed, index]).generate_state(1)[0]))
        shape = self.shape
        if follow and self.best is not None:
            tensor = starts.kick(self.best["correlator"], shape, generator)
        elif self.initial is not None:
            tensor = starts.kick(self.initial.correlator.detach(), shape, generator, 0.3 if index else starts.KICK)
        else:
            while shape.blocks > 2 and shape.memories > GROWTH_MEMORIES and self.signs is not None:
                shape = replace(shape, width=shape.width - shape.stride)
            tensor = starts.first_tensor(self.flips, shape, self.signs, index, generator)
        self._descend(tensor.to(self.device, torch.float64 if self._real else torch.complex128), shape)

    def _descend(self, tensor: Tensor, shape: Shape) -> None:
        self.field = CPSField(self.frozen, shape, self.frame, tensor, self.gram, self.precondition)
        settings = (self.field, tensor, self.scale, self.tol, self.max_steps)
        self.descent: Descent
        if self.method == "lbfgs":
            self.descent = LBFGS(
                *settings, history_length(shape, self._real), softness(self.flips, shape, self.scale, self.device)
            )
        elif self.method == "tdvp":
            self.descent = ImaginaryTime(*settings)
        else:
            from torchcps.algorithms.autograd_descent import Adam, NaturalDescent

            self.descent = Adam(*settings) if self.method == "adam" else NaturalDescent(*settings)
        if shape != self.shape:  # a narrow state is only a start for the next one, which moves its rows anyway
            self.descent.tol = max(self.tol, min(1e-4 * self.scale, self.descent.gradient_norm / 30))

    @property
    def evaluations(self) -> int:
        return self.spent[0] + (0 if self.done else self.field.evaluations)

    @torch.no_grad()
    def step(self) -> None:
        """One step of the present descent, and one row of the history."""
        descent, field = self.descent, self.field
        if descent.status is None:
            with without_autograd(self.device) if self.method in ("lbfgs", "tdvp") else contextlib.nullcontext():
                descent.step()
        row = (len(self.history) + 1, len(self.finished), field.shape.width, descent.energy, descent.gradient_norm)
        work = (descent.step_size, self.evaluations, self.spent[1] + field.iterations)
        self.history.append(dict(zip(COLUMNS, (*row, *work, field.residual), strict=True)) | self._watch())
        if (status := descent.status) is None:
            return
        self.spent = [self.evaluations, self.spent[1] + field.iterations]
        tensor = descent.point.tensor
        narrow = (self.history["start"] == len(self.finished)) & (self.history["width"] < self.shape.width)
        steps = descent.steps + int(narrow.sum())
        start = Start(descent.energy, status == "converged", status, descent.gradient_norm, steps, self.frame.basis)
        del descent, self.descent  # free its memory before the next one is built
        if field.shape != self.shape:
            wider = replace(field.shape, width=field.shape.width + field.shape.stride)
            self._descend(widen(tensor, field.shape, wider), wider)
            return
        if self.best is None or self._better(start, self.finished[self.best["start"]]):
            self.best = state_record(tensor, self.shape, self.frame) | {"start": len(self.finished)}
        self.finished.append(start)
        self._begin_start()

    def _watch(self) -> dict[str, float]:
        """The observables, at every few steps: they can cost more than a step."""
        descent = self.descent
        if not (self.observables.quantities or self.observables.operators) or (
            descent.steps % WATCH_EVERY and not descent.status
        ):
            return {}
        point = descent.point
        return self.observables.measure(Gauged.of(point.tensor.to(torch.complex128), self.field.shape, self.frame, point.metric))

    def _better(self, new: Start, old: Start) -> bool:
        if abs(new.energy - old.energy) < 1e-13 * self.scale:
            return new.converged and not old.converged
        return new.energy < old.energy

    def fingerprint(self) -> float:
        return fingerprint(self.terms)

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
            "initial": None if self.initial is None else state_record(self.initial.correlator, self.shape, self.frame),
            "descent": None if self.done else self.descent.state_dict(),
            "place": [self.field.shape.width, self.frame.basis, self.frame.twist],
        }

    @torch.no_grad()
    def load_state_dict(self, state: dict[str, Any]) -> None:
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
