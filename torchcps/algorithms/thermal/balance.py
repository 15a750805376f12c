"""A chain at a finite temperature keeps every symmetry of H, but a cold run may not.

Domain walls become so rare that the smallest error favours one ordered state over its partners.
Each of them is right in itself, so their even mixture is the thermal state.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch

from torchcps.algorithms.ground.mean_field import product_minima
from torchcps.engines.environment import Environment, environment_of
from torchcps.formats.state import StateRecord
from torchcps.models.frame import Frame
from torchcps.models.operator import Hamiltonian
from torchcps.models.symmetries import EXACT, Symmetry, asymmetries_of, translations
from torchcps.models.tails import shortened
from torchcps.models.terms import without_constant
from torchcps.states.enlarge import enlarge
from torchcps.states.partners import (
    broken_symmetries,
    image,
    in_stride_for,
    local_states,
    order_parameter,
)

ORDERED = 1e-3  # an order from which the state itself is replaced by the mixture
NEARLY = 1e-3  # the relative size of terms that break a symmetry, up to which errors can compete
FALSE_FIELD = 30  # the field that the errors of a run amount to, in units of tol and of H
DECIDED = 0.1  # the order that such a field must be able to cause, before it counts
WALLS = 1e-8  # their density in the mixture
ALIKE = 1e-5  # the difference between two partners that count as one
MOST_PARTNERS = 24  # the rotations of a cube


class Balance:
    """The symmetries of a Hamiltonian, for its cooling at the tolerance `tol`."""

    def __init__(self, hamiltonian: Hamiltonian, tol: float) -> None:
        self.hamiltonian, self.tol = hamiltonian, tol
        terms, system = hamiltonian.terms_at(), hamiltonian.system
        self.asymmetries = asymmetries_of(terms, system, NEARLY, on_sublattices=True)

    def orders(self, state: Environment) -> dict[Symmetry, float]:
        """How far the state breaks each symmetry, also those that H keeps only nearly."""
        shifts = translations(self.hamiltonian.levels, self.hamiltonian.cell, state.layout.period)
        if not (self.asymmetries or shifts):
            return {}
        local = local_states(state, pairs=False)
        return {one: order_parameter(local, one) for one in (*self.asymmetries, *shifts)}

    def broken(self, orders: dict[Symmetry, float]) -> dict[Symmetry, float]:
        """Among the exact ones, by more than the tolerance explains."""
        exact = (one for one in orders if self.asymmetries.get(one, 0.0) <= EXACT)
        return {one: orders[one] for one in exact if orders[one] > self.tol}

    def doubt(self, orders: dict[Symmetry, float]) -> float:
        """The part of the order that the errors may have caused, in place of a weak field of H."""
        near = ((orders[one], size) for one, size in self.asymmetries.items() if size > EXACT)
        return max(
            (order * min(1.0, FALSE_FIELD * self.tol / size) for order, size in near), default=0.0
        )

    def has_fallen(self, longest: float, length: float) -> bool:
        """Whether errors may have chosen among orders that no known symmetry relates.

        A false field acts on a whole domain. Long domains of partners are harmless, until a third
        order wins and their length collapses.
        """
        if FALSE_FIELD * self.tol * longest < DECIDED:
            return False
        return length < longest / 2 or not self._has_partners

    @cached_property
    def _has_partners(self) -> bool:
        """Whether the best product state breaks a known symmetry."""
        model = self.hamiltonian
        terms = without_constant(shortened(model.terms_at()))
        spinors = product_minima(terms, Frame.of(model.system), model.cell)[0].spinors
        return bool(broken_symmetries(np.einsum("xi,xj->xij", spinors, spinors.conj()), model))


def orbit(state: Environment, broken: dict[Symmetry, float]) -> list[Environment]:
    """The state and its partners, in one layout."""
    first = in_stride_for(StateRecord(state.layout, state.correlator), list(broken))
    states = [environment_of(first.layout, first.correlator)]
    known, alike = [local_states(states[0], pairs=False)], min(ALIKE, min(broken.values()) / 2)
    for earlier, before in zip(states, known, strict=True):  # both grow, until no image is new
        for symmetry in broken:
            local = symmetry.on_sites(before)
            is_new = all(np.abs(local - other).max() > alike for other in known)
            partner = is_new and image(StateRecord(earlier.layout, earlier.correlator), symmetry)
            if partner and len(states) < MOST_PARTNERS:
                states.append(environment_of(partner.layout, partner.correlator))
                known.append(local)
    return states


def mixture(partners: list[Environment]) -> StateRecord:
    """Their direct sum, in which a rare wall leads from each into any other."""
    bond, count = max(one.layout.bond for one in partners), len(partners)
    layout = replace(partners[0].layout, bond=bond)
    layout = layout.with_cuts([bond] * layout.stride) if layout.is_cell else layout
    tensors = [enlarge(one.correlator, one.layout, layout) for one in partners]
    ones = tensors[0].new_ones(count, count)
    # A unitary keeps the rows orthonormal, and this one favours no partner.
    walls = torch.linalg.matrix_exp(1j * math.sqrt(WALLS) * ones)
    if layout.is_cell:
        stacked = torch.stack(tensors).view(count, layout.stride, bond, layout.levels, bond)
        summed = torch.einsum("gh,hxpjq->xgpjhq", walls, stacked)
    else:
        stacked = torch.stack(tensors).view(count, *layout.matrix_dimensions)
        summed = torch.einsum("gh,hajpq->ajgphq", walls, stacked)
    layout = replace(layout, bond=count * bond)
    return StateRecord(layout, summed.reshape(layout.dimensions))
