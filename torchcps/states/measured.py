"""The tensors that measurements return: autograd follows them, and NumPy takes them as they are."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec

import numpy as np
import torch
from torch import Tensor

Arguments = ParamSpec("Arguments")

# NumPy's elementwise functions that torch has too. They run in torch, so gradients pass through.
_TWINS: dict[str, Any] = {
    name: getattr(torch, name)
    for name in (
        *("add", "subtract", "multiply", "divide", "negative", "absolute", "square", "sqrt"),
        *("exp", "expm1", "log", "log2", "log10", "log1p", "maximum", "minimum", "reciprocal"),
        *("sin", "cos", "tan", "sinh", "cosh", "tanh", "arcsin", "arccos", "arctan", "arctanh"),
    )
} | {"power": torch.pow, "conjugate": torch.conj_physical, "matmul": torch.matmul}


def _as_arrays(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_as_arrays, value))
    if isinstance(value, dict):
        return {key: _as_arrays(entry) for key, entry in value.items()}
    return value.numpy() if isinstance(value, Measured) else value


class Measured(Tensor):
    """A tensor that gives up its values to NumPy although it has a gradient, or lives on a GPU."""

    def _plain(self) -> Tensor:
        return self.as_subclass(Tensor)

    def numpy(self, *, force: bool = True) -> np.ndarray:
        return self._plain().numpy(force=True)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.numpy(), dtype=dtype, copy=copy or None)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return function(*_as_arrays(arguments), **_as_arrays(options))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        twin = _TWINS.get(ufunc.__name__) if method == "__call__" and not options else None
        numeric = all(
            isinstance(x, Tensor | np.generic | int | float | complex)
            or type(x) in (np.ndarray, list)
            for x in inputs
        )
        if twin is None or not numeric or not self.requires_grad:
            return getattr(ufunc, method)(*_as_arrays(inputs), **_as_arrays(options))
        tensors = [
            x if isinstance(x, Tensor) else torch.tensor(np.array(x), device=self.device)
            for x in inputs
        ]
        dtype = functools.reduce(torch.promote_types, (tensor.dtype for tensor in tensors))
        return twin(*(tensor.to(dtype) for tensor in tensors))

    def __float__(self) -> float:
        return float(self._plain().detach())

    def __format__(self, specification: str) -> str:
        return format(self._plain().detach(), specification)

    def __repr__(self) -> str:  # type: ignore[override]
        return repr(self._plain())

    def __reduce_ex__(self, protocol: Any) -> Any:
        """It is saved as a plain tensor, which loads with weights_only=True and without torchcps."""
        return self._plain().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.detach().clone()


def measurement(function: Callable[Arguments, Tensor]) -> Callable[Arguments, Tensor]:
    @functools.wraps(function)
    def measured(*arguments: Arguments.args, **options: Arguments.kwargs) -> Tensor:
        return function(*arguments, **options).as_subclass(Measured)

    return measured
