"""The few contractions that every algorithm on a cell is made of.

A site tensor has the axes (left bond, level, right bond). An environment of either side has the
axes (bra, channel, ket). In that order each step is a matrix product, and nothing is transposed.
All that goes from right to left is the same code on the mirror image.
"""

from collections.abc import Sequence

from torchcps.linalg.arrays import Array, contiguous, dagger, positive_qr


def mirrored(tensors: Sequence[Array]) -> list[Array]:
    return [contiguous(tensor.swapaxes(0, 2)) for tensor in reversed(tensors)]


def rows(tensor: Array) -> Array:
    return tensor.reshape(len(tensor), -1)


def columns(tensor: Array) -> Array:
    return tensor.reshape(-1, tensor.shape[-1])


def times_left(matrix: Array, tensor: Array) -> Array:
    return (matrix @ rows(tensor)).reshape(len(matrix), *tensor.shape[1:])


def times_right(tensor: Array, matrix: Array) -> Array:
    return (columns(tensor) @ matrix).reshape(*tensor.shape[:-1], matrix.shape[1])


def left_orthonormal(tensor: Array) -> tuple[Array, Array]:
    """The isometry A and the matrix C with A C = tensor."""
    isometry, triangle = positive_qr(columns(tensor))
    return isometry.reshape(*tensor.shape[:2], -1), triangle


def right_orthonormal(tensor: Array) -> tuple[Array, Array]:
    """The matrix C and the isometry B with C B = tensor. Each row yields to those before it."""
    isometry, triangle = positive_qr(rows(tensor).T)
    return triangle.T, contiguous(isometry.T).reshape(-1, *tensor.shape[1:])


def off_the_rows(vectors: Array, isometry: Array) -> Array:
    """Rows over (level, right bond), without their part along those of a right isometry."""
    return vectors - (vectors @ dagger(rows(isometry))) @ rows(isometry)


def carry_left(left: Array, bra: Array, ket: Array) -> Array:
    """A matrix (bra, ket), or a batch of them, across a site with no operator."""
    half = left @ rows(ket)
    return dagger(columns(bra)) @ half.reshape(*half.shape[:-2], -1, ket.shape[2])


def carry_right(right: Array, bra: Array, ket: Array) -> Array:
    half = columns(ket) @ right.swapaxes(-1, -2)
    return rows(bra).conj() @ half.reshape(*half.shape[:-2], len(ket), -1).swapaxes(-1, -2)


def half_applied(left: Array, layer: Array, ket: Array) -> Array:
    """L W ket, with the rows (bra, level) and the columns (channel, right bond).

    `layer` is an `MPO.matrix`.
    """
    _, levels, bond = ket.shape
    with_ket = (columns(left) @ rows(ket)).reshape(len(left), -1, bond)
    return (layer @ with_ket).reshape(len(left) * levels, -1)


def closed(half: Array, bra: Array, ket_bond: int | None = None) -> Array:
    """The next environment, from what is `half_applied`. By default the ket has the bra's bond."""
    bond = bra.shape[2]
    return (dagger(columns(bra)) @ half).reshape(bond, -1, ket_bond or bond)


def moved(left: Array, layer: Array, tensor: Array) -> Array:
    """An environment one site further on."""
    return closed(half_applied(left, layer, tensor), tensor)


def applied(left: Array, layer: Array, right: Array, centre: Array) -> Array:
    """The effective Hamiltonian of a site, applied to its centre."""
    return (half_applied(left, layer, centre) @ rows(right).T).reshape(len(left), -1, len(right))


def applied_to_bond(left: Array, right: Array, centre: Array) -> Array:
    return (columns(left) @ centre).reshape(len(left), -1) @ rows(right).T


def half_from_the_right(ket: Array, layer: Array, right: Array) -> Array:
    """W ket R, with the axes (channel, left bond, level and right bond). `layer` has four axes."""
    bond, levels, _ = ket.shape
    with_right = (columns(ket) @ columns(right).T).reshape(bond, levels, len(right), -1)
    by_channel = with_right.swapaxes(2, 3).reshape(bond, -1, len(right))
    whole = layer.reshape(-1, by_channel.shape[1]) @ by_channel
    return contiguous(whole.reshape(bond, len(layer), -1).swapaxes(0, 1))
