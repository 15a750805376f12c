"""The tensors that a user's function reads, found by watching it run.

An autograd function must name its inputs, but a drive holds its parameters in closures and modules.
"""

import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode


class Reading(TorchFunctionMode):
    """Inside, each tensor that wants a gradient passes through `read` on its way into torch."""

    def __init__(self, read: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.read = read
        self.count = 0

    def _passed(self, value: Any) -> Any:
        if isinstance(value, Tensor) and value.requires_grad:
            self.count += 1
            return self.read(value)
        if type(value) in (list, tuple):
            return type(value)(map(self._passed, value))
        return value

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        options = {name: self._passed(value) for name, value in (kwargs or {}).items()}
        return function(*map(self._passed, args), **options)


class Captured:
    """It holds tensors weakly, so those that the function made itself drop out again."""

    def __init__(self) -> None:
        self._seen: weakref.WeakValueDictionary[int, Tensor] = weakref.WeakValueDictionary()

    def _note(self, tensor: Tensor) -> Tensor:
        return self._seen.setdefault(id(tensor), tensor)

    def watching(self) -> Reading:
        """For use without autograd."""
        return Reading(self._note)

    @property
    def tensors(self) -> list[Tensor]:
        return list(self._seen.values())


class StandIns:
    """A new leaf for each tensor. A gradient in it is partial, even if one tensor made another."""

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        self.originals = list(tensors)  # which keeps their ids theirs
        self.leaves = [tensor.detach().requires_grad_() for tensor in tensors]
        self._by_id = dict(zip(map(id, tensors), self.leaves, strict=True))

    def substituted(self) -> Reading:
        return Reading(lambda tensor: self._by_id.get(id(tensor), tensor))


def has_other_leaves(value: Tensor, known: Iterable[Tensor]) -> bool:
    ids, seen, waiting = set(map(id, known)), set[Any](), [value.grad_fn]
    while waiting:
        node: Any = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            if hasattr(node, "variable") and id(node.variable) not in ids:
                return True
            waiting += [earlier for earlier, _ in node.next_functions]
    return False
