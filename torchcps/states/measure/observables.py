"""Reading a list of things to observe, and measuring them."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from torchcps.engines.environment import Environment
from torchcps.errors import InputError, suggestion
from torchcps.models import terms as algebra
from torchcps.models.flips import per_stride, place
from torchcps.models.operator import Operator, as_operator
from torchcps.states.measure import entanglement, expectation, spectrum

if TYPE_CHECKING:  # numba is slow to import
    from torchcps.engines.compiled.meter import Meter

Observe = str | Sequence[str] | Mapping[str, Operator | str]

MAX_OBSERVABLES = 1000

# The named quantities that one state has, and those that need a whole quench.
OF_A_STATE = {"entropy": entanglement.entropy, "correlation_length": spectrum.correlation_length}
QUANTITIES = ("rate", "energy", *OF_A_STATE, "projection_error", "projection_error_integral")


class Observed(NamedTuple):
    """An operator on one `site`, or averaged over all if that is None."""

    terms: algebra.Terms
    site: int | None

    @property
    def is_complex(self) -> bool:
        terms = algebra.anchor(self.terms) if self.site is None else self.terms
        return any(pattern.imag.any() for pattern in terms.values())

    def measure(self, environment: Environment, time: float | None) -> Tensor:
        terms = algebra.freeze(self.terms, time)
        if self.site is None:
            return expectation.average(environment, terms)
        return expectation.at_site(environment, terms, self.site)

    def prepared(self, meter: "Meter") -> Callable[[Environment], complex]:
        """The same measurement in compiled code, for an operator that has no couplings."""
        layout, terms = meter.layout, algebra.freeze(self.terms)
        varying, constant = algebra.without_constant(terms), algebra.constant_of(terms)
        if self.site is None:
            flips, sites = (
                per_stride(algebra.anchor(varying), layout.frame, layout.stride),
                layout.stride,
            )
        else:
            flips, sites = place(varying, layout.frame, [self.site]), 1
        summed = meter.prepare(flips, self.is_complex)
        return lambda environment: summed(environment) / sites + constant


class Observables:
    """`quantities` are the named ones that were asked for, and `operators` all the others."""

    def __init__(
        self, observe: Observe, levels: int, reserved: Sequence[str] = (), evolving: bool = True
    ) -> None:
        self.quantities: list[str] = []
        self.operators: dict[str, Observed] = {}
        for name, operator in _by_name(observe).items():
            if name in QUANTITIES and operator == name:
                if not evolving and name not in OF_A_STATE:
                    raise InputError(
                        f"'{name}' can be observed along a quench only. The energy is always "
                        "reported."
                    )
                self.quantities.append(name)
            elif name in (*QUANTITIES, *reserved) or not isinstance(name, str):
                raise InputError(f"{name!r} cannot be the name of an observable.")
            else:
                self.operators[name] = _read(operator, levels)
                if not evolving:
                    algebra.freeze(self.operators[name].terms)  # refuses one that depends on time
        self.complex_names = [name for name, op in self.operators.items() if op.is_complex]
        self.of_a_state = [name for name in OF_A_STATE if name in self.quantities]
        self._meter: Meter | None = None
        self._prepared: dict[str, Callable[[Environment], complex]] = {}

    @property
    def needs_state(self) -> bool:
        return bool(self.operators or self.of_a_state)

    @property
    def columns(self) -> list[str]:
        """The operators' names in a table of real numbers, where a complex one has two."""
        columns = []
        for name in self.operators:
            columns += [name, f"Im {name}"] if name in self.complex_names else [name]
        return columns

    def fingerprints(self, time: float | None) -> dict[str, float]:
        """A number for each operator, by which a checkpoint knows it."""
        numbers = {}
        for name, operator in self.operators.items():
            fingerprint = algebra.fingerprint(algebra.freeze(operator.terms, time))
            numbers[name] = fingerprint.real + math.pi * fingerprint.imag
        return numbers

    def _prepare(self, meter: "Meter | None") -> None:
        self._meter, self._prepared = meter, {}
        for name, operator in self.operators.items():
            if meter is not None and not algebra.has_couplings(operator.terms):
                self._prepared[name] = operator.prepared(meter)

    def measure(
        self,
        environment: Environment,
        time: float | None = None,
        meter: "Meter | None" = None,
        rough: bool = False,
    ) -> dict[str, float]:
        """A `meter` measures faster, once it has prepared the operators."""
        if meter is not self._meter:
            self._prepare(meter)
        functions = OF_A_STATE | {"entropy": partial(entanglement.entropy, rough=rough)}
        row = {name: functions[name](environment).item() for name in self.of_a_state}
        for name, operator in self.operators.items():
            if name in self._prepared:
                value = self._prepared[name](environment)
            else:
                value = complex(operator.measure(environment, time).item())
            row[name] = value.real
            if name in self.complex_names:
                row[f"Im {name}"] = value.imag
        return row


def _by_name(observe: Observe) -> Mapping[str, Operator | str]:
    items = [observe] if isinstance(observe, str) else observe
    is_texts = isinstance(items, Sequence) and all(isinstance(item, str) for item in items)
    if not (is_texts or isinstance(items, Mapping)):
        raise InputError("observe takes a list of texts, or a dictionary from names to operators.")
    if len(items) > MAX_OBSERVABLES:
        raise InputError(f"observe has {len(items)} entries, and the limit is {MAX_OBSERVABLES}.")
    return items if isinstance(items, Mapping) else {text: text for text in items}


def _read(operator: Operator | str, levels: int) -> Observed:
    """Z@0 is Z on site 0, where Z is its average over the sites."""
    site = None
    if isinstance(operator, str):
        if match := re.fullmatch(r"(.*)@\s*(-?[0-9]{1,6})\s*", operator):
            operator, site = match[1], int(match[2])
        is_word = re.fullmatch("[A-Za-z_ -]{4,}", operator)
        if is_word and (hint := suggestion(operator, QUANTITIES)):
            raise InputError(f"Unknown observable '{operator}'.{hint}")
    return Observed(as_operator(operator, levels).terms, site)
