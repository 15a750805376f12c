"""One code for NumPy and for torch.

On the CPU, NumPy's calls cost a third of torch's, and its real products are faster. Torch serves
every other device, and autograd.
"""

import contextlib
from collections.abc import Iterator
from functools import cache, lru_cache
from typing import Any

import numpy as np
import torch
from scipy.linalg import get_lapack_funcs
from threadpoolctl import ThreadpoolController
from torch import Tensor

from torchcps.linalg.thresholds import THRESHOLDS

Array = Any  # an ndarray or a Tensor
QR_BLOCK = 64  # columns of work space, as many as LAPACK may ask for


def library(array: Array) -> Any:
    return np if isinstance(array, np.ndarray) else torch


def fastest(tensor: Tensor) -> Array:
    """The same memory as a NumPy array, unless the device or autograd needs torch."""
    needs_graph = tensor.requires_grad and torch.is_grad_enabled()
    if needs_graph or not (tensor.is_cpu and THRESHOLDS.numpy_on_cpu):
        return tensor
    return tensor.detach().resolve_conj().numpy()


def as_tensor(array: Array) -> Tensor:
    return array if isinstance(array, Tensor) else torch.from_numpy(np.asarray(array))


def is_complex(array: Array) -> bool:
    return array.is_complex() if isinstance(array, Tensor) else array.dtype.kind == "c"


def like(array: Array, other: Array) -> Array:
    """In the library, the type and the device of the other."""
    if isinstance(other, Tensor):
        return as_tensor(array).to(other)
    if isinstance(array, Tensor):
        array = array.detach().resolve_conj().cpu().numpy()
    return array.astype(other.dtype, copy=False)


def in_precision(array: Array, is_single: bool) -> Array:
    names = ("complex64", "complex128") if is_complex(array) else ("float32", "float64")
    kind = getattr(library(array), names[not is_single])
    return array.to(kind) if isinstance(array, Tensor) else array.astype(kind, copy=False)


def zeros(shape: tuple[int, ...], other: Array) -> Array:
    return other.new_zeros(shape) if isinstance(other, Tensor) else np.zeros(shape, other.dtype)


def identity(size: int, other: Array) -> Array:
    if isinstance(other, Tensor):
        return torch.eye(size, dtype=other.dtype, device=other.device)
    return np.eye(size, dtype=other.dtype)


def contiguous(array: Array) -> Array:
    return array.contiguous() if isinstance(array, Tensor) else np.ascontiguousarray(array)


def dagger(matrix: Array) -> Array:
    return matrix.conj().swapaxes(-1, -2)


def inner(first: Array, second: Array) -> Array:
    return library(first).vdot(first.reshape(-1), second.reshape(-1))


def norm(array: Array) -> float:
    if isinstance(array, np.ndarray):
        return float(np.vdot(array, array).real) ** 0.5
    return float(inner(array, array).real) ** 0.5


@cache
def _qr_routines(dtype: np.dtype) -> Any:
    return get_lapack_funcs(("geqrfp", "orgqr"), dtype=dtype)


def _householder(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The checks around SciPy's own QR cost several times as much as a small one."""
    (factorise, multiply), rank = _qr_routines(matrix.dtype), min(matrix.shape)
    if not rank:
        return matrix[:, :0], matrix[:0]
    room = QR_BLOCK * matrix.shape[1]
    packed, factors, _ = factorise(matrix, room)
    triangle = packed[:rank] * _upper(rank, matrix.shape[1])
    return multiply(packed[:, :rank], factors, room, True)[0], triangle


@lru_cache(maxsize=64)
def _upper(rows: int, columns: int) -> np.ndarray:
    return ~np.tri(rows, columns, -1, dtype=bool)


def positive_qr(matrix: Array) -> tuple[Array, Array]:
    """Gram-Schmidt on the columns: an isometry, and a triangle whose diagonal is not negative."""
    if not isinstance(matrix, Tensor):
        isometry, triangle = _householder(matrix)
        return np.ascontiguousarray(isometry), np.ascontiguousarray(triangle)
    isometry, triangle = torch.linalg.qr(matrix)
    signs = 1 - 2 * like(triangle.diagonal().real < 0, triangle)  # LAPACK's diagonal is real
    return contiguous(isometry * signs), contiguous(signs[:, None] * triangle)


def falling_eigenpairs(hermitian: Array) -> tuple[Array, Array]:
    values, vectors = library(hermitian).linalg.eigh(-hermitian)
    return -values, vectors


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(internal_api="openblas")


@contextlib.contextmanager
def blas_threads(size: int) -> Iterator[None]:
    """Give NumPy as many threads as torch may use, if matrices of this size gain from them."""
    with _blas().limit(limits=torch.get_num_threads() if size >= THRESHOLDS.threaded_bond else 1):
        yield
