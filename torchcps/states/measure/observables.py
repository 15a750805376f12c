"""Reading a list of things to observe, and measuring them."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcps.engines.environment import Environment
from torchcps.errors import InputError, suggestion
from torchcps.models import terms as algebra
from torchcps.models.layout import Layout
from torchcps.models.operator import Operator, as_operator
from torchcps.models.opsum import OpSum, per_stride, place
from torchcps.models.scalars import at_time
from torchcps.models.system import System
from torchcps.models.tails import is_infinite
from torchcps.states.arguments import read_place, read_site
from torchcps.states.cps import CPS
from torchcps.states.measure import entanglement, expectation, spectrum
from torchcps.states.measurements import where_it_stands

if TYPE_CHECKING:  # numba is slow to import
    from torchcps.engines.compiled.meter import Meter

Function = Callable[[CPS], Any]
Observe = str | Sequence[str] | Mapping[str, Operator | str | Function]

MAX_OBSERVABLES = 1000
MAX_ENTRIES = 10_000  # of the array that a function gives

_COLUMN = re.compile(r"(Im )?(.*?)(?:\[([0-9,]+)\])?", re.DOTALL)

# The named quantities that one state has, and those that need a whole quench.
OF_A_STATE = {"entropy": entanglement.entropy, "correlation_length": spectrum.length_on_the_lattice}
QUANTITIES = ("rate", "energy", *OF_A_STATE, "projection_error", "projection_error_integral")


def profile_in(text: str) -> str | None:
    """The Z of profile(Z)."""
    match = re.fullmatch(r"\s*profile\s*\((.*)\)\s*", text, re.DOTALL)
    return match[1] if match else None


def error_column(name: str) -> str:
    return f"{name}_error"


class Observed(NamedTuple):
    """An operator on one `site`, or averaged over all if that is None."""

    terms: algebra.Terms
    site: int | None

    @property
    def is_complex(self) -> bool:
        terms = algebra.anchor(self.terms) if self.site is None else self.terms
        return any(pattern.imag.any() for pattern in terms.values())

    def measure(self, environment: Environment, time: float | None) -> Tensor:
        terms = self.terms if time is None else at_time(self.terms, time)
        if self.site is None:
            return expectation.average(environment, terms)
        return expectation.at_site(environment, terms, self.site)

    def words(self, layout: Layout) -> tuple[OpSum, int]:
        """A sum of words and the sites that it covers, without the constant and any coupling."""
        varying = algebra.without_constant(self.terms)
        if self.site is None:
            return per_stride(algebra.anchor(varying), layout.frame, layout.stride), layout.stride
        return place(varying, layout.frame, [self.site]), 1

    def prepared(self, meter: "Meter") -> Callable[[Environment], complex]:
        """The same measurement in compiled code, for an operator that has no couplings."""
        opsum, sites = self.words(meter.layout)
        summed, constant = meter.prepare(opsum, self.is_complex), algebra.constant_of(self.terms)
        return lambda environment: summed(environment) / sites + constant


class Observables:
    """`quantities` are the named ones that were asked for. The others are `operators`, or the
    user's `functions` of a state.

    In a table of real numbers a complex value A has a second column "Im A", and an array has a
    column for each entry, such as "A[3]".
    """

    def __init__(
        self,
        observe: Observe,
        system: System,
        reserved: Sequence[str] = (),
        evolving: bool = True,
        supplied: Sequence[str] = (),
    ) -> None:
        self.system = system
        self.supplied = list(supplied)  # these the run finds itself
        self.quantities: list[str] = []
        self.operators: dict[str, Observed] = {}
        self.functions: dict[str, Function] = {}
        self.profiled: dict[str, Operator] = {}  # the operator of each function that is a profile
        for name, operator in by_name(observe).items():
            if name in QUANTITIES and operator == name:
                if not evolving and name not in OF_A_STATE:
                    raise InputError(
                        f"'{name}' can be observed along a quench only. The energy is always "
                        "reported."
                    )
                if name == "correlation_length" and system.extent:
                    raise InputError(spectrum.NO_LENGTH)
                self.quantities.append(name)
            elif name in (*QUANTITIES, *reserved) or not isinstance(name, str):
                raise InputError(f"{name!r} cannot be the name of an observable.")
            elif callable(operator):
                self.functions[name] = operator
            elif isinstance(operator, str) and (profiled := profile_in(operator)):
                self.profiled[name] = as_operator(profiled, system)
                self.functions[name] = partial(CPS.profile, operator=self.profiled[name])
                algebra.freeze(self.profiled[name].terms)  # refuses one that depends on time
            elif operator == "entropies":
                self.functions[name] = CPS.entropies
            else:
                self.operators[name] = _read(operator, system)
                if not evolving:
                    algebra.freeze(self.operators[name].terms)  # refuses one that depends on time
        self.complex_names = [name for name, op in self.operators.items() if op.is_complex]
        self.of_a_state = [name for name in OF_A_STATE if name in self.quantities]
        self.last_entropy = entanglement.Entropy(0.0)
        self._owners: dict[str, str | None] = {}
        self._meter: Meter | None = None
        self._prepared: dict[str, Callable[[Environment], complex]] = {}

    @property
    def needs_state(self) -> bool:
        return bool(self.operators or self.functions or self.of_a_state)

    @property
    def names(self) -> list[str]:
        """Of all that has an error bar."""
        rate = ["rate"] if "rate" in self.quantities else []
        return [*rate, *self.supplied, *self.of_a_state, *self.operators, *self.functions]

    def owner(self, column: str) -> str | None:
        """The one of `names` that a column belongs to."""
        if column not in self._owners:
            match = _COLUMN.fullmatch(column)
            assert match is not None
            candidates = column, column.removeprefix("Im "), match[2]
            known = (name for name in candidates[:2] if name in self.names)
            self._owners[column] = next(known, match[2] if match[2] in self.functions else None)
        return self._owners[column]

    def gather(self, columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Complex numbers and arrays again, from their columns. Other columns stay as they are."""
        gathered: dict[str, np.ndarray] = {}
        entries: dict[str, dict[tuple[int, ...], np.ndarray]] = {}
        for column, series in columns.items():
            name = self.owner(column)
            if name is None or name == column:
                gathered[column] = series
            elif column == f"Im {name}":
                gathered[name] = gathered[name] + 1j * series
            else:
                index = tuple(map(int, column[column.rindex("[") + 1 : -1].split(",")))
                part = series if column.startswith(f"{name}[") else 1j * series
                entries.setdefault(name, {})[index] = entries.get(name, {}).get(index, 0) + part
        for name, by_index in entries.items():
            first = np.result_type(*by_index.values())
            shape = np.max(list(by_index), axis=0) + 1
            gathered[name] = np.full((len(next(iter(by_index.values()))), *shape), np.nan, first)
            for index, series in by_index.items():
                np.moveaxis(gathered[name], 0, -1)[index] = series
        return gathered

    def norms(self, times: Sequence[float]) -> dict[str, float]:
        """For each column of an operator, a bound on how far its value can lie from its mean."""
        norms = {}
        for column in self.columns:
            terms = self.operators[self.owner(column) or column].terms
            sampled = times if algebra.is_timed(terms) else [None]
            norms[column] = max(self._norm(algebra.freeze(terms, time)) for time in sampled)
        for name, operator in self.profiled.items():
            if operator.system.extent:
                norm = self._norm(algebra.freeze(operator.terms))
                norms |= dict.fromkeys(cells_of(name, np.zeros(operator.system.grid) + 0j), norm)
        return norms

    def _norm(self, terms: algebra.Terms) -> float:
        return algebra.norm_on_a_site(terms) if self.system.extent else algebra.norm(terms)

    @property
    def columns(self) -> list[str]:
        """The operators' names in a table of real numbers, where a complex one has two."""
        columns = []
        for name in self.operators:
            columns += [name, f"Im {name}"] if name in self.complex_names else [name]
        return columns

    def fingerprints(self, time: float | None) -> dict[str, float]:
        """A number for each operator, by which a checkpoint knows it."""
        numbers = dict.fromkeys(self.functions, 0.0)
        for name, operator in self.operators.items():
            fingerprint = algebra.fingerprint(algebra.freeze(operator.terms, time))
            numbers[name] = fingerprint.real + math.pi * fingerprint.imag
        return numbers

    @property
    def may_read_tensors(self) -> bool:
        with_couplings = (algebra.has_couplings(op.terms) for op in self.operators.values())
        return bool(self.functions) or any(with_couplings)

    def read_tensors(self, environment: Environment, time: float) -> None:
        """For those who watch which tensors the user's functions and couplings read."""
        for operator in self.operators.values():
            algebra.freeze(operator.terms, time)
        for function in self.functions.values():
            _call(function, environment)

    def _prepare(self, meter: "Meter") -> None:
        self._meter, self._prepared = meter, {}
        for name, operator in self.operators.items():
            if not (algebra.has_couplings(operator.terms) or is_infinite(operator.terms)):
                self._prepared[name] = operator.prepared(meter)

    def measure(
        self,
        environment: Environment,
        time: float | None = None,
        meter: "Meter | None" = None,
        tail: entanglement.Tail = entanglement.WHOLE,
    ) -> dict[str, float]:
        """A `meter` measures faster, once it has prepared the operators."""
        row = {}
        if "entropy" in self.of_a_state:
            self.last_entropy = entanglement.entropy_without(environment, tail)
            row["entropy"] = self.last_entropy.value
        if "correlation_length" in self.of_a_state:
            row["correlation_length"] = spectrum.length_on_the_lattice(environment).item()
        return row | self.of_operators_and_functions(environment, time, meter)

    def of_operators_and_functions(
        self, environment: Environment, time: float | None, meter: "Meter | None" = None
    ) -> dict[str, float]:
        if meter is not None and meter is not self._meter:
            self._prepare(meter)
        row = {}
        for name, operator in self.operators.items():
            if meter is not None and name in self._prepared:
                value = self._prepared[name](environment)
            else:
                value = complex(operator.measure(environment, time).item())
            row[name] = value.real
            if name in self.complex_names:
                row[f"Im {name}"] = value.imag
        for name, function in self.functions.items():
            if name in self.profiled and environment.layout.is_finite:  # it needs no copy
                values = expectation.on_each_site(environment, self.profiled[name].terms)
                row |= cells_of(name, values.view(environment.layout.system.grid))
            else:
                row |= cells_of(name, _call(function, environment))
        return row


@torch.inference_mode(False)
@torch.no_grad()
def _call(function: Function, environment: Environment) -> Any:
    """On a copy, which the function may keep or change."""
    state = CPS.of(environment.layout, environment.correlator.clone())
    return function(state.requires_grad_(False))


def cells_of(name: str, value: Any) -> dict[str, float]:
    if isinstance(value, Tensor):
        value = value.detach().cpu().resolve_conj().numpy()
    try:
        array = np.asarray(value)
    except (ValueError, TypeError):
        array = np.asarray(None)
    if array.dtype.kind not in "biufc" or not 0 < array.size <= MAX_ENTRIES:
        raise InputError(
            f"The function '{name}' must give a number, or an array of 1 to {MAX_ENTRIES} numbers, "
            f"not {type(value).__name__}."
        )
    cells = {}
    for index, entry in np.ndenumerate(array):
        column = f"{name}[{','.join(map(str, index))}]" if index else name
        cells[column] = float(entry.real)
        if array.dtype.kind == "c":
            cells[f"Im {column}"] = float(entry.imag)
    return cells


def by_name(observe: Observe) -> Mapping[str, Operator | str | Function]:
    items = [observe] if isinstance(observe, str) else observe
    is_texts = isinstance(items, Sequence) and all(isinstance(item, str) for item in items)
    if not (is_texts or isinstance(items, Mapping)):
        raise InputError(
            "observe takes a list of texts, or a dictionary from names to operators or functions."
        )
    if len(items) > MAX_OBSERVABLES:
        raise InputError(f"observe has {len(items)} entries, and the limit is {MAX_OBSERVABLES}.")
    return items if isinstance(items, Mapping) else {text: text for text in items}


def _read(operator: Operator | str, system: System) -> Observed:
    """Z is the average over all sites, Z@0 is on site 0, and Z@(0,1) on that site of a lattice."""
    site = None
    if isinstance(operator, str) and operator.count("@") < 2:
        if match := re.fullmatch(r"(.*)@\s*(-?[0-9]{1,6})\s*", operator):
            operator, site = match[1], int(match[2])
        elif match := re.fullmatch(
            r"(.*)@\s*[(\[]((?:\s*-?[0-9]{1,6}\s*,?){2,3})[)\]]\s*", operator
        ):
            coordinates = tuple(map(int, re.findall("-?[0-9]+", match[2])))
            operator, site = match[1], read_site(coordinates, system.lattice)
        is_word = re.fullmatch("[A-Za-z_ -]{4,}", operator)
        if is_word and not system.site and (hint := suggestion(operator, QUANTITIES)):
            raise InputError(f"Unknown observable '{operator}'.{hint}")
    place = None if site is None else read_place(site, system)
    return Observed(*where_it_stands(as_operator(operator, system), place))
