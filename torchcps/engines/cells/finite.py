"""A finite chain as a list of site tensors: its gauges, its environments, and its sums."""

from collections.abc import Sequence

from torchcps.engines.cells import contractions
from torchcps.engines.cells.contractions import columns, mirrored, rows, times_left
from torchcps.engines.environment.cell import CellEnvironment
from torchcps.engines.environment.cell_transfer import flattened
from torchcps.engines.mpo import MPO
from torchcps.linalg import arrays
from torchcps.linalg.arrays import Array, dagger, library
from torchcps.models.layout import Layout

NO_WEIGHT = 1e-24  # of a Schmidt state. Its amplitude is a few thousand roundings


def edge(mpo: MPO, like: Array) -> Array:
    """The environment before the first site, where no term has begun."""
    environment = arrays.zeros((1, len(mpo[0]), 1), like)
    environment[0, mpo.start] = 1
    return environment


def without_energy(environment: Array, channel: int) -> Array:
    """The energy so far is a constant, beside which single precision would lose what matters."""
    ended = environment[:, channel]
    ended -= ended[0, 0].real * arrays.identity(len(ended), ended)
    return environment


def environments_beyond(
    tensors: Sequence[Array], mpo: MPO, is_shifted: bool = False
) -> list[Array]:
    """For right isometries, the one to the right of each site, `without_energy` if shifted."""
    backwards = mpo.mirrored
    found = [edge(backwards, tensors[0])]
    for site, tensor in enumerate(mirrored(tensors[1:])):
        found.append(contractions.moved(found[-1], backwards.matrix(site), tensor))
        if is_shifted:
            without_energy(found[-1], backwards.end)
    return found[::-1]


def total_energy(tensors: Sequence[Array], mpo: MPO, rights: Sequence[Array]) -> float:
    """Of right isometries, with their environments."""
    image = contractions.applied(edge(mpo, tensors[0]), mpo.matrix(0), rights[0], tensors[0])
    return float(arrays.inner(tensors[0], image).real)


def left_form(tensors: Sequence[Array]) -> tuple[list[Array], list[Array]]:
    """The left isometries of the unit vector, and the centre before each site."""
    centre, lefts, centres = arrays.identity(1, tensors[0]), [], []
    for tensor in tensors:
        centres.append(centre)
        left, centre = contractions.left_orthonormal(times_left(centre, tensor))
        lefts.append(left)
        centre = centre / (arrays.norm(centre) or 1.0)
    lefts[-1] = lefts[-1] * centre[0, 0]
    return lefts, centres


def leading_columns(matrix: Array, most: int, least_weight: float = NO_WEIGHT) -> Array:
    """The isometry onto its leading left singular vectors: the truncation."""
    vectors, values, _ = library(matrix).linalg.svd(matrix, full_matrices=False)
    kept = int((values**2 > least_weight * float((values**2).sum())).sum())
    return vectors[:, : max(1, min(most, kept))]


def compressed(tensors: Sequence[Array], bond: int, least_weight: float = NO_WEIGHT) -> list[Array]:
    """The right isometries of tensors in any gauge, with at most `bond` states at each cut."""
    rest, found = arrays.identity(1, tensors[0]), []
    for tensor in mirrored(left_form(tensors)[0]):
        centre = times_left(rest, tensor)
        basis = leading_columns(columns(centre), bond, least_weight)
        rest = dagger(basis) @ columns(centre)
        found.append(basis.reshape(*centre.shape[:2], -1))
    found[-1] = found[-1] * (rest[0, 0] / abs(rest[0, 0]))
    return mirrored(found)


def side_by_side(states: Sequence[Sequence[Array]]) -> list[Array]:
    """The tensors of several states at once. The first keeps an axis that counts them."""
    tensors = []
    for parts in zip(*states, strict=True):
        height, width = (sum(part.shape[axis] for part in parts) for axis in (0, 2))
        tensors.append(whole := arrays.zeros((height, parts[0].shape[1], width), parts[0]))
        row = column = 0
        for part in parts:
            whole[
                row : (row := row + len(part)), :, column : (column := column + part.shape[2])
            ] = part
    tensors[-1] = tensors[-1].sum(2)[..., None]
    return tensors


def finite_environment(layout: Layout, tensors: Sequence[Array]) -> CellEnvironment:
    """Of right isometries, with the cuts that they have."""
    correlator = flattened([arrays.in_precision(one, is_single=False) for one in tensors])
    layout = layout.with_cuts([len(tensor) for tensor in tensors])
    return CellEnvironment(layout, correlator, correlator.new_ones(1))


def distances(first: Sequence[Array], second: Sequence[Array]) -> list[float]:
    """How far the second state lies from the first, by the last site at which it leaves its states.

    Both are right isometries. These are norms of small vectors, so no digits cancel.
    """
    overlap, found = arrays.identity(1, first[0]), []
    for own, other, centre in reversed(list(zip(first, second, left_form(second)[1], strict=True))):
        along = rows(contractions.times_right(other, overlap))
        found.append(arrays.norm(centre @ contractions.off_the_rows(along, own)))
        overlap = along @ dagger(rows(own))
    return found[::-1]
