"""The kinds of case. Each is a line of Python, and the exact values of what it computes.

The benchmark runs the very line that it prints, so that pasting it gives the same result.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from experiments.coverage import charges, finite
from experiments.coverage import free_fermions as exact
from experiments.coverage.comparison import Case, Comparison
from experiments.coverage.frames import Frame
from experiments.coverage.free_fermions import COUPLINGS, Chain
from experiments.coverage.models import draw_chain, draw_unit, generic, rounded

RESOLUTION = 1e-11  # of the exact answers, in natural units
# At a band's edge ⟨Z⟩ goes as √δh, so the last digit of a coupling moves its eighth.
GAPLESS_RESOLUTION = 1e-7
FIELD = Chain(h=1)
NORMS = {"jx": 1, "jy": 1, "d": 2, "g": 2, "h": 1}


@dataclass(frozen=True)
class Setting:
    """What every kind starts from."""

    rng: np.random.Generator
    chain: Chain
    unit: float
    frame: Frame
    budget: float

    def options(self, loosest, tightest, unit=1.0, default=None):
        """The default accuracy half of the time, or else one between two powers of ten."""
        drawn = rounded(unit * 10 ** self.rng.uniform(tightest, loosest))
        accuracy = drawn if self.rng.random() < 0.5 else default
        return (f"accuracy={accuracy:g}, " if accuracy else "") + f"budget={self.budget:g}"

    def search(self, hamiltonian=None, name="found"):
        hamiltonian = hamiltonian or repr(self.frame.text(self.chain))
        options = self.options(-5, -9, self.unit)
        return f"{name} = tc.ground_state({hamiltonian}, {options})"

    def pair(self):
        """An operator on a bond."""
        return Chain(**{self.rng.choice(["jx", "jx", "jy", "jy", "d", "g"]): 1})

    def order_parameter(self):
        """The axis with the stronger bonds, and the signs that these bonds favour."""
        jx, jy = self.chain.table()[:2]
        axis, bonds = ("X", jx) if abs(jx).prod() >= abs(jy).prod() else ("Y", jy)
        signs = np.cumprod(np.where(np.tile(bonds, 2) > 0, -1, 1))
        period = len(bonds) if signs[len(bonds) - 1] > 0 else len(signs)
        return axis, np.r_[1, signs[: period - 1]]


def energy(setting):
    chain = setting.chain
    truth = exact.energy(chain), RESOLUTION * chain.scale
    return setting.search(), lambda found, **_: {
        "energy": Comparison(found.energy, found.energy_error, *truth)
    }


def observables(setting):
    chain, frame = setting.chain, setting.frame
    state = exact.ground(chain)
    resolution = RESOLUTION if exact.gap(chain) else GAPLESS_RESOLUTION
    operators = {"field": FIELD, "pair": setting.pair()}
    texts = {name: frame.text(operator) for name, operator in operators.items()}
    truth = {name: state.expect(operator) for name, operator in operators.items()}
    axis, signs = setting.order_parameter()
    if (order := exact.order(chain, axis, signs)) is not None:
        texts["order"], truth["order"] = frame.spin(axis, signs), order

    def compare(values, **_):
        if "order" in values:  # either of the two ground states will do
            values["order"] = abs(values["order"][0]), values["order"][1]
        return {name: Comparison(*values[name], truth[name], resolution) for name in truth}

    measured = "name: (found.expect(op).item(), found.error(op))"
    return f"{setting.search()}; values = {{{measured} for name, op in {texts}.items()}}", compare


def length(setting):
    truth = exact.correlation_length(setting.chain)
    if truth is None:
        return None
    code = (
        f"{setting.search()}; length = found.state.correlation_length().item(); "
        "bar = found.error('correlation_length')"
    )
    return code, lambda length, bar, **_: {
        "length": Comparison(length, bar, truth, RESOLUTION + 1e-7 * truth)
    }


def gap(setting):
    chain, resolution = setting.chain, 10 * RESOLUTION * setting.chain.scale
    tried = np.round(setting.rng.uniform(-np.pi, np.pi, 4), 2).tolist()
    momentum = next((q for q in tried if exact.lowest_level(chain, q) is not None), tried[0])

    def compare(spectrum, **_):
        compared = {
            "gap": Comparison(spectrum.gap, spectrum.gap_error, exact.gap(chain), resolution)
        }
        folded = momentum + 2 * np.pi * np.arange(spectrum.period) / spectrum.period
        if (level := exact.lowest_level(chain, folded)) is not None:
            found = spectrum.energies[0, 0], spectrum.errors[0, 0]
            compared["level"] = Comparison(*found, level, resolution)
        return compared

    arguments = f"found, [{momentum}], budget={setting.budget:g}"
    return f"{setting.search()}; spectrum = tc.excitations({arguments})", compare


def _ends(setting):
    """The chains before and after a quench, and Python that makes the state `start`."""
    rng, chain, frame = setting.rng, setting.chain, setting.frame
    if rng.random() < 0.4:
        sign = rng.choice([-1, 1])
        return Chain(h=-sign), chain, f"start = {frame.polarised(sign)}"
    other = setting.unit * generic(rng, rng.choice([1, chain.cell]))
    # A special point may lie at either end.
    before, after = (chain, other) if rng.random() < 0.5 else (other, chain)
    return before, after, setting.search(repr(frame.text(before)), "start")


def _quench_options(setting, start):
    # Without an accuracy, a CPS of one's own would keep its shape.
    return setting.options(-2, -4, default=1e-3 if "CPS" in start else None)


def quench(setting):
    before, after, start = _ends(setting)
    end = setting.rng.uniform(0.5, 1.5) / after.scale
    times = [rounded(end * part) for part in (0.2, 0.6, 1)]
    states = [exact.quenched(before, after, time) for time in times]
    operators = {"field": FIELD, "pair": setting.pair()}
    truth = {name: [state.expect(op) for state in states] for name, op in operators.items()}
    observe = {name: setting.frame.text(op) for name, op in operators.items()}
    resolution = RESOLUTION if exact.gap(before) else GAPLESS_RESOLUTION
    code = (
        f"{start}; path = tc.evolve(start, {setting.frame.text(after)!r}, {times}, {observe}, "
        f"{_quench_options(setting, start)})"
    )
    return code, lambda path, **_: {
        name: Comparison(path[name], path.errors[name], truth[name], resolution) for name in truth
    }


def thermal(setting):
    rng, chain, frame = setting.rng, setting.chain, setting.frame
    coldest = math.exp(rng.uniform(math.log(2), math.log(30)))
    betas = [rounded(beta / chain.scale) for beta in np.geomspace(0.2, coldest, 4)]
    (axis, signs), distance = setting.order_parameter(), rng.integers(10, 41)
    rows = []
    for beta in betas:
        state = exact.thermal(chain, beta)
        far = state.correlation(axis, distance)
        measured = {"field": state.expect(FIELD), "order": 0.0, "far": far}
        rows.append(exact.thermodynamics(chain, beta) | measured)
    spin = frame.spin(axis)
    observe = (
        f"{{'field': {frame.text(FIELD)!r}, 'order': {frame.spin(axis, signs)!r}, "
        f"'far': lambda state: state.correlation({spin!r}, {spin!r}, [{distance}])[0].real}}"
    )
    code = f"path = tc.thermal({frame.text(chain)!r}, {betas}, {observe}, "
    code += f"{setting.options(-3, -5)})"

    def compare(path, **_):
        return {
            name: Comparison(
                path[name],
                path.errors[name],
                [row[name] for row in rows],
                RESOLUTION * (chain.scale if name.endswith("energy") else 1),
            )
            for name in rows[0]
        }

    return code, compare


class Variation(NamedTuple):
    """A term whose coupling is a tensor, and the operator that responds to it."""

    term: Chain
    operator: Chain
    norms: float  # |operator| |term|
    tensor: str  # Python that makes `c` and `H`

    @classmethod
    def draw(cls, setting, chain):
        rng, frame = setting.rng, setting.frame
        couplings = dict(zip(COUPLINGS, chain.table()[:, 0].tolist(), strict=True))
        present = [name for name in COUPLINGS if couplings[name]]
        varied = rng.choice(present if present and rng.random() < 0.85 else COUPLINGS)
        measured = rng.choice(["h", "h", "jx", "jy", varied])
        term, value = Chain(**{varied: 1}), couplings[varied]
        text = f"{frame.text(chain + -value * term)} + c*({frame.text(term)})"
        tensor = (
            f"c = torch.tensor({value}, dtype=torch.float64, requires_grad=True); "
            f"H = tc.Hamiltonian({text!r}, c=c)"
        )
        return cls(term, Chain(**{measured: 1}), NORMS[varied] * NORMS[measured], tensor)

    def comparison(self, chain, state_of, natural_unit):
        """None at a kink or a divergence, where there is no derivative to compare with."""
        step = 1e-7 * chain.scale  # far below the distance to a special point
        values = {
            n: state_of(chain + n * step * self.term).expect(self.operator)
            for n in (-4, -1, 0, 1, 4)
        }
        fine, slope = ((values[n] - values[-n]) / (2 * n * step) for n in (1, 4))
        kink = abs(values[1] - 2 * values[0] + values[-1]) / step
        bar = 0.01 * abs(slope) + 1e-3 * self.norms * natural_unit
        resolution = abs(slope - fine) + 1e-5 * bar
        if resolution > bar / 100 or kink > bar / 5:
            return None
        return lambda c, **_: {"gradient": Comparison(c.grad.item(), bar, slope, resolution)}


def ground_gradient(setting):
    chain = setting.chain
    variation = Variation.draw(setting, chain)
    compare = variation.comparison(chain, exact.ground, 1 / chain.scale)
    loss = f"found.expect({setting.frame.text(variation.operator)!r})"
    return compare and (f"{variation.tensor}; {setting.search('H')}; {loss}.backward()", compare)


def quench_gradient(setting):
    before, after, start = _ends(setting)
    variation = Variation.draw(setting, after)
    time = rounded(setting.rng.uniform(0.3, 1.5) / after.scale)
    compare = variation.comparison(after, lambda chain: exact.quenched(before, chain, time), time)
    observe = {"op": setting.frame.text(variation.operator)}
    code = (
        f"{start}; {variation.tensor}; path = tc.evolve(start, H, [{time}], {observe}, "
        f"differentiable=True, {_quench_options(setting, start)}); "
        "path.tensors['op'][-1].backward()"
    )
    return compare and (code, compare)


# Each of these gives the code and the comparison, or None if the chain has no sure answer.
KINDS = {
    "energy": [energy],
    "observables": [observables],
    "length": [length],
    "gap": [gap],
    "gradient": [ground_gradient, quench_gradient],
    "quench": [quench],
    "thermal": [thermal],
}
FINITE_FROM = 1000  # the index of the first case on a finite system
CHARGED_FROM = 2000  # and that of the first with a conserved charge


def _kinds_at(index):
    return (
        charges.KINDS if index >= CHARGED_FROM else finite.KINDS if index >= FINITE_FROM else KINDS
    )


def kind_of(index):
    return list(_kinds_at(index))[index % len(_kinds_at(index))]


def draw_case(seed, index, budget):
    """Kinds take turns, and every third turn is special, so that 42 cases hold exact shares."""
    rng, turn = np.random.default_rng([seed, index]), index // len(KINDS)
    if index >= FINITE_FROM:
        return _kinds_at(index)[kind_of(index)](rng, budget)
    variants = KINDS[kind_of(index)]
    while True:
        (chain, family), unit = draw_chain(rng, is_special=turn % 3 == 0), draw_unit(rng)
        if exact.has_flat_zero_band(chain):
            continue
        setting = Setting(rng, unit * chain, unit, Frame.draw(rng), budget)
        if drawn := variants[turn % len(variants)](setting):
            return Case(family, *drawn)
