"""The shape of a plaquette."""

import math
from dataclasses import dataclass

from torchcps.errors import InputError, whole_number


@dataclass(frozen=True)
class Shape:
    """A plaquette covers `width` sites of `levels` levels, and the next one starts `stride` sites on."""

    width: int
    stride: int
    levels: int = 2

    @staticmethod
    def of(overlap: int | None, width: int | None, stride: int | None, levels: int) -> "Shape":
        """Read a user's choice: overlap n is width 2n with stride n, and a width alone has stride 1."""
        if overlap is not None:
            if width is not None or stride is not None:
                raise InputError("Give either an overlap, or a width with a stride, not both.")
            stride = whole_number("overlap", overlap)
            width = 2 * stride
        if width is None:
            raise InputError(
                "Give the size of the state: an overlap (4 is a quick start), or a width with a stride."
            )
        width, stride = (
            whole_number("width", width, 2),
            whole_number("stride", 1 if stride is None else stride),
        )
        if width % stride:
            fitting = max(2, -(-width // stride)) * stride
            raise InputError(
                f"The stride {stride} does not divide the width {width}. A width of {fitting} would fit."
            )
        if width < 2 * stride:
            raise InputError(
                f"Plaquettes must overlap: with stride {stride} the width must be at least {2 * stride}."
            )
        if width * math.log2(levels) > 200:
            exponent = width * math.log10(levels) + math.log10(16 / 2**30)
            raise InputError(
                f"Width {width} needs about 10^{exponent:.0f} GiB of memory. Use a smaller width or overlap."
            )
        return Shape(width, stride, levels)

    @property
    def blocks(self) -> int:
        """k: the strides in a plaquette."""
        return self.width // self.stride

    @property
    def block(self) -> int:
        """d: the configurations of one stride."""
        return self.levels**self.stride

    @property
    def memories(self) -> int:
        """D: the configurations of the sites that two neighbouring plaquettes share."""
        return self.levels ** (self.width - self.stride)

    @property
    def entries(self) -> int:
        return self.levels**self.width

    @property
    def dimensions(self) -> tuple[int, int, int]:
        return self.block, self.memories // self.block, self.block

    def __str__(self) -> str:
        return (
            f"overlap {self.stride}"
            if self.blocks == 2
            else f"width {self.width}, stride {self.stride}"
        )
