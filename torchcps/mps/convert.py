"""Conversion to TeNPy's infinite MPS."""

import math
import re
from typing import Any

import numpy as np

from torchcps.errors import InputError
from torchcps.mps.uniform import UniformMPS
from torchcps.states.cps import CPS

OLDEST_TENPY = (1, 1)  # the first whose MPS takes unit_cell_width
SMALLEST_SCHMIDT_VALUE = 3e-8  # its square is at the rounding of the density matrix


def _site_tensors(mps: UniformMPS) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Right-canonical tensors for the sites of one block, each with the Schmidt values on its left."""
    weights, vectors = np.linalg.eigh(mps._density.cpu().numpy())
    kept = np.flatnonzero(weights > SMALLEST_SCHMIDT_VALUE**2)[::-1]
    schmidt, vectors = np.sqrt(weights[kept]), vectors[:, kept]
    rest = np.einsum(
        "ax,aib,by->xiy", vectors.conj(), mps.tensor.cpu().numpy(), vectors, optimize=True
    )
    tensors: list[np.ndarray] = []
    values: list[np.ndarray] = []
    levels = mps._frame.levels
    for _ in range(mps.sites - 1):
        bond = rest.shape[-1]
        _, singular, right = np.linalg.svd(
            (schmidt[:, None, None] * rest).reshape(-1, levels * bond), full_matrices=False
        )
        right = right[singular > SMALLEST_SCHMIDT_VALUE]
        tensors.insert(0, right.reshape(-1, levels, bond))
        values.insert(0, singular[: len(right)])
        rest = (rest.reshape(-1, levels * bond) @ right.conj().T).reshape(
            len(schmidt), -1, len(right)
        )
    return [rest, *tensors], [schmidt, *values]


def to_tenpy(state: CPS | UniformMPS) -> Any:
    """The state as a `tenpy.MPS` with infinite boundaries, in the user's frame and without charges.

    Its unit cell is the state's period, doubled if that is a single site.
    """
    try:
        import tenpy
        from tenpy.linalg.np_conserved import Array
        from tenpy.networks.mps import MPS
        from tenpy.networks.site import SpinHalfSite, SpinSite
    except ImportError:
        raise InputError(
            "to_tenpy needs TeNPy. Install it with: pip install physics-tenpy"
        ) from None
    release = tuple(int(number) for number in re.findall("[0-9]+", tenpy.__version__)[:2])
    if release < OLDEST_TENPY:
        raise InputError(
            f"to_tenpy needs TeNPy 1.1 or later, and this is {tenpy.__version__}. "
            "Upgrade it with: pip install --upgrade physics-tenpy"
        )
    mps = state if isinstance(state, UniformMPS) else UniformMPS.from_cps(state)
    frame, (tensors, values) = mps._frame, _site_tensors(mps)
    site = (
        SpinHalfSite(conserve=None)
        if frame.levels == 2
        else SpinSite((frame.levels - 1) / 2, conserve=None)
    )
    order = np.argsort(
        np.argsort(-np.diag(site.Sz.to_ndarray()).real)
    )  # our level for each of TeNPy's
    cell = max(2, math.lcm(mps.sites, frame.period))
    turned = [
        np.einsum("ij,ajb->aib", frame.unitary(n)[order], tensors[n % mps.sites])
        for n in range(cell)
    ]
    arrays = [
        Array.from_ndarray_trivial(tensor, dtype=complex, labels=["vL", "p", "vR"])
        for tensor in turned
    ]
    for array in arrays:
        array.legs[1], array.legs[2] = site.leg, array.legs[2].conj()
    schmidt = [values[n % mps.sites] for n in range(cell + 1)]
    return MPS([site] * cell, arrays, schmidt, bc="infinite", form="B", unit_cell_width=cell)
