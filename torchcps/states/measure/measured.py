"""The tensors that measurements return: autograd follows them, and NumPy takes them as they are."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, ParamSpec

import numpy as np
import torch
from torch import Tensor

from torchcps.errors import InputError

Arguments = ParamSpec("Arguments")

# NumPy's functions that torch has too. They run in torch, so gradients pass through them.
_SAME_NAME = (
    *("add", "subtract", "multiply", "divide", "negative", "absolute", "square", "sqrt"),
    *("exp", "expm1", "log", "log2", "log10", "log1p", "maximum", "minimum", "reciprocal"),
    *("sin", "cos", "tan", "sinh", "cosh", "tanh", "arcsin", "arccos", "arctan", "arctanh"),
    *("matmul", "sum", "mean", "prod", "max", "min", "real", "trace", "diff"),
)
_TWINS: dict[str, Any] = {name: getattr(torch, name) for name in _SAME_NAME} | {
    "power": torch.pow,
    "conjugate": torch.conj_physical,
    "dot": lambda a, b: a @ b if a.ndim and b.ndim else a * b,
    "imag": lambda x: x.imag if x.is_complex() else 0 * x,
    "norm": torch.linalg.vector_norm,
    "var": functools.partial(torch.var, correction=0),
    "std": functools.partial(torch.std, correction=0),
}

_gradient_promised = ContextVar("gradient_promised", default=False)


@contextlib.contextmanager
def keeping_gradients() -> Iterator[None]:
    """Inside, a measurement that would lose its gradient to NumPy raises instead."""
    token = _gradient_promised.set(True)
    try:
        yield
    finally:
        _gradient_promised.reset(token)


def _as_arrays(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_as_arrays, value))
    if isinstance(value, dict):
        return {key: _as_arrays(entry) for key, entry in value.items()}
    return value.numpy() if isinstance(value, Measured) else value


def _is_numeric(value: Any) -> bool:
    return type(value) is np.ndarray or isinstance(
        value, Tensor | np.generic | float | int | complex
    )


class Measured(Tensor):
    """A tensor that gives its values to NumPy although it has a gradient, or lives on a GPU."""

    def _plain(self) -> Tensor:
        return self.as_subclass(Tensor)

    def numpy(self, *, force: bool = True) -> np.ndarray:
        if _gradient_promised.get() and self.requires_grad:
            raise InputError(
                "NumPy would drop the gradient of a measurement here. Use torch's function in its "
                "place, or .detach() if no gradient is meant."
            )
        return self._plain().numpy(force=True)

    def _in_torch(self, twin: Any, inputs: tuple[Any, ...]) -> Tensor:
        tensors = [
            x if isinstance(x, Tensor) else torch.tensor(np.array(x), device=self.device)
            for x in inputs
        ]
        dtype = functools.reduce(torch.promote_types, (tensor.dtype for tensor in tensors))
        return twin(*(tensor.to(dtype) for tensor in tensors))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.numpy(), dtype=dtype, copy=copy or None)

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        twin, operands = _TWINS.get(function.__name__), 2 if function is np.dot else 1
        is_simple = not options and len(inputs) == operands and all(map(_is_numeric, inputs))
        if twin and is_simple and self.requires_grad:
            return self._in_torch(twin, inputs)
        return function(*_as_arrays(inputs), **_as_arrays(options))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        twin = _TWINS.get(ufunc.__name__)
        is_simple = method == "__call__" and not options and all(map(_is_numeric, inputs))
        if twin and is_simple and (self.is_floating_point() or self.is_complex()):
            return self._in_torch(twin, inputs)
        return getattr(ufunc, method)(*_as_arrays(inputs), **_as_arrays(options))

    def __float__(self) -> float:
        return float(self._plain().detach())

    def __format__(self, specification: str) -> str:
        return format(self._plain().detach(), specification)

    def __repr__(self) -> str:  # type: ignore[override]
        return repr(self._plain())

    def __reduce_ex__(self, protocol: Any) -> Any:
        """It is saved as a plain tensor, which loads without torchcps."""
        return self._plain().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.detach().clone()


def measurement(function: Callable[Arguments, Tensor]) -> Callable[Arguments, Tensor]:
    @functools.wraps(function)
    def measured(*arguments: Arguments.args, **options: Arguments.kwargs) -> Tensor:
        return function(*arguments, **options).as_subclass(Measured)

    return measured
