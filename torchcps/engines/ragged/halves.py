"""The environments of a state with sectors: all that lies to one side of a cut."""

from collections.abc import Sequence
from typing import NamedTuple

from torchcps.engines.ragged import tensors
from torchcps.engines.ragged.contractions import Operators, edge, moved
from torchcps.engines.ragged.mpo import Layer, ReducedMPO
from torchcps.engines.ragged.state import SectorEnvironment
from torchcps.engines.ragged.tensors import Blocks, SiteTensor, any_block, each
from torchcps.engines.ragged.transfer import SectorTransfer
from torchcps.engines.ragged.window import end_of, gauged
from torchcps.linalg import arrays
from torchcps.linalg.arrays import Array


class SectorHalf(NamedTuple):
    """The environment before each site, in the order of reading, and the energy of a cell."""

    environments: list[Operators]
    energy: float
    iterations: int


def cell_layers(mpo: ReducedMPO, sites: int) -> tuple[list[Layer], list[Layer]]:
    """Of each site, as it is read from the left and from the right."""
    forwards, backwards = ([some[x % len(some)] for x in range(sites)] for some in mpo[:2])
    return forwards, backwards


def half_chain(
    isometries: Sequence[SiteTensor],
    layers: Sequence[Layer],
    reach: int,
    density: Blocks,
    accuracy: float | None,
    like: Array,
) -> SectorHalf:
    """`density` lies beyond the last site. The chain repeats if there is an `accuracy` for that.

    The environments are rounded to the type of `like`, after their energy has been taken out.
    """
    sites, end, group = len(isometries), end_of(layers[0]), isometries[0].fusion.group
    first = -reach % sites
    environment = edge(
        group, isometries[first].fusion.bond, layers[first], any_block(isometries[0].blocks)
    )
    for site in range(-reach, 0):
        environment = moved(environment, layers[site % sites], isometries[site % sites])
    for block in environment.channel(end).values():
        block *= 0

    found, energy = [], 0.0
    for layer, isometry in zip(layers, isometries, strict=True):
        found.append(environment.like(like))
        environment = moved(environment, layer, isometry)
        energy += environment.take_energy(end)
    ended = environment.channel(end)
    mean = sum(float(arrays.inner(rho, ended[m]).real) for m, rho in density.items())
    if accuracy is None:
        return SectorHalf(found, energy + mean, 0)

    # The terms of all earlier cells only steer, so the best iterate will do.
    transfer = SectorTransfer([one.like(like) for one in isometries])
    source = each(lambda x: x - mean * arrays.identity(len(x), x), ended)
    summed, solution = transfer.solved(source, density, True, accuracy)
    for own, earlier in zip(found, transfer.carried(summed, is_outwards=True), strict=False):
        for m, block in own.channel(end).items():
            block += earlier[m]
    return SectorHalf(found, energy + mean, solution.iterations)


def right_half(
    state: SectorEnvironment, mpo: ReducedMPO, accuracy: float | None, like: Array
) -> SectorHalf:
    """From the last site on. The energy has the precision of the state."""
    layers, summed_to = (
        cell_layers(mpo, len(state.sites))[1],
        None if state.layout.is_finite else accuracy,
    )
    return half_chain(
        state.sites[::-1], layers[::-1], mpo.reach, state.first_density, summed_to, like
    )


def left_form(state: SectorEnvironment, like: Array) -> tuple[list[SiteTensor], list[Blocks]]:
    """The left isometries of a state in its Schmidt basis, and the centre before each."""
    centre = each(lambda x: arrays.like(x, like), state.centre)
    return gauged(centre, [one.like(like) for one in state.sites], is_mirrored=False)


def left_environment(
    state: SectorEnvironment, mpo: ReducedMPO, accuracy: float, like: Array
) -> Operators:
    """That before the cell."""
    layers, centre = cell_layers(mpo, len(state.sites))[0], state.centre
    if state.layout.is_finite:
        return edge(state.sectors.group, tensors.row_space(centre), layers[0], like)
    density = each(lambda root: arrays.like(root @ root, like), centre)
    return half_chain(
        left_form(state, like)[0], layers, mpo.reach, density, accuracy, like
    ).environments[0]


def cell_energy(state: SectorEnvironment, mpo: ReducedMPO, like: Array) -> float:
    """In the type of number of `like`."""
    sites, layers = [one.like(like) for one in state.sites], cell_layers(mpo, len(state.sites))[1]
    density = each(lambda rho: arrays.like(rho, like), state.first_density)
    return half_chain(sites[::-1], layers[::-1], mpo.reach, density, None, like).energy
