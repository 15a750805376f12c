"""Where a ground-state search begins: the twist, the signs, and the first tensor."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchcps.algorithms.mean_field import Minimum, random_spinors
from torchcps.kernels.shape import Shape
from torchcps.kernels.transfer import normalize_rows
from torchcps.models.flips import Flips, Word, fits_twist, is_real, per_stride, table
from torchcps.models.frame import TWISTS, Frame
from torchcps.models.spins import coherent_states
from torchcps.models.terms import Terms
from torchcps.states.construction import noise, product_correlator

MAX_SIGN_STATES = 2**12
KICK = 1e-3
SMALLEST_AMPLITUDE = 0.08

# A grid of directions, as columns.
POLAR = np.repeat(np.linspace(0, np.pi, 13), 12)[:, None]
AZIMUTH = np.tile(np.linspace(0, 2 * np.pi, 12, endpoint=False), 13)[:, None]


def product_energies(flips: Flips, spinors: np.ndarray) -> np.ndarray:
    """The energies of product states, given as an array (state, site in the cell, level)."""
    total = np.zeros(len(spinors), dtype=complex)
    means = {}
    for word, value in flips.items():
        product = np.full(len(spinors), value)
        for site, factor in word:
            if factor not in means:
                means[factor] = (
                    spinors.conj() * np.roll(spinors, -factor.shift, -1)
                ) @ factor.values
            product *= means[factor][:, site % spinors.shape[1]]
        total += product
    return total.real


def choose_twist(terms: Terms, frame: Frame, stride: int) -> Frame:
    """The twist in which the couplings most favour a uniform state. An even stride needs none.

    Fields are left out of the comparison: a strong one hides the sign of the couplings from a product state.
    """
    if stride % 2 == 0:
        return frame
    couplings = {key: pattern for key, pattern in terms.items() if len(key[1]) > 1}
    spinors = coherent_states(frame.levels, POLAR, AZIMUTH)
    best, lowest = frame, np.inf
    for turned in (replace(frame, twist=twist) for twist in (None, *TWISTS)):
        energy = product_energies(per_stride(couplings, turned, 1), spinors).min()
        if energy + 1e-9 * abs(energy) < lowest and fits_twist(terms, turned, stride):
            best, lowest = turned, energy
    return best


def positive_signs(flips: Flips, shape: Shape) -> tuple[int, int] | None:
    """Signs (on even sites, on odd sites) for each level step that make every off-diagonal element negative, if any do.

    The best state then has just these signs, since |C| gives |ψ|. So a search in real arithmetic misses nothing.
    """
    if not is_real(flips):
        return None
    groups: dict[tuple[tuple[int, int], ...], list[tuple[Word, complex]]] = {}
    for word, value in flips.items():
        if flipped := [site for site, factor in word if factor.shift]:
            offset = flipped[0] // shape.stride * shape.stride
            moved = tuple((site - offset, factor) for site, factor in word)
            groups.setdefault(tuple((site, f.shift) for site, f in moved if f.shift), []).append(
                (moved, value)
            )
    choices = [(1, 1), (-1, -1)] + ([(1, -1), (-1, 1)] if shape.stride % 2 == 0 else [])
    level = np.arange(shape.levels)
    for shifts, words in groups.items():
        sites = sorted({site for word, _ in words for site, _ in word})
        if shape.levels ** len(sites) > MAX_SIGN_STATES:
            return None
        elements = table(words, sites, shape.levels).real
        for signs in list(choices):
            signed = elements
            for site, shift in shifts:
                phases = signs[site % 2] ** (level + (level + shift) % shape.levels)
                signed = signed * phases.reshape(
                    (-1,) + (1,) * (len(sites) - 1 - sites.index(site))
                )
            if signed.max() > 1e-13 * np.abs(signed).max():
                choices.remove(signs)
    return choices[0] if choices else None


def far_from_the_best(minima: list[Minimum]) -> Minimum | None:
    """The lowest state unlike the first. In a turned basis even its mirror image is another branch."""
    best = minima[0].spinors
    for minimum in minima:
        sites = np.arange(math.lcm(len(best), minimum.period))
        overlaps = (best[sites % len(best)].conj() * minimum.spinors[sites % minimum.period]).sum(1)
        if np.abs(overlaps).min() ** 2 < 0.5:
            return minimum
    return None


def first_tensor(
    minimum: Minimum | None, shape: Shape, signs: tuple[int, int] | None, generator: torch.Generator
) -> Tensor:
    """A noisy product state. Being polarised, it falls into one ordered state and not into a superposition of two.

    Without a mean-field `minimum`, the period and the state of each site are random, and the noise is stronger.
    """
    if minimum is None:
        rng = np.random.default_rng(generator.initial_seed())
        period = rng.choice([n for n in range(1, shape.stride + 1) if shape.stride % n == 0])
        spinors = random_spinors(rng, period, shape.levels)
    else:
        spinors = minimum.spinors
    if signs is None:
        return kick(
            product_correlator(list(spinors), shape), shape, generator, 0.3 if minimum else 1.0
        )
    # The signs are known. A level that is nearly empty would take many steps to fill.
    moduli = np.maximum(np.abs(spinors), SMALLEST_AMPLITUDE / (shape.levels - 1) ** 0.5)
    signed = [
        moduli[x % len(moduli)] * signs[x % 2] ** np.arange(shape.levels)
        for x in range(shape.stride)
    ]
    factors = noise(shape, generator, real=True).mul_(0.01 if minimum else 0.3).exp_()
    return normalize_rows(product_correlator(signed, shape) * factors)


def kick(tensor: Tensor, shape: Shape, generator: torch.Generator, size: float = KICK) -> Tensor:
    """Add noise of this length to each row. An eigenstate has no gradient, and would pass for converged without it."""
    return normalize_rows(
        torch.add(tensor, noise(shape, generator).to(tensor.device), alpha=size / shape.block**0.5)
    )
