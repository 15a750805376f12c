"""Random couplings in operator text: uniform(low, high, seed) and normal(mean, deviation, seed)."""

import numpy as np

from torchcps.errors import InputError
from torchcps.models import finite, scalars
from torchcps.models import terms as algebra
from torchcps.models.system import System
from torchcps.models.terms import Terms

DISTRIBUTIONS = {"uniform": "low, high", "normal": "mean, deviation"}


def random_list(name: str, arguments: list[Terms], system: System, earlier: int) -> Terms:
    """A number for each site. The lists that came `earlier` in the text keep it independent."""
    if len(arguments) != 3 or not all(map(algebra.is_scalar, arguments)):
        raise InputError(f"Write a random coupling as {name}({DISTRIBUTIONS[name]}, seed).")
    if system.extent is None:
        raise InputError(f"{name}(...) needs a finite system: give length= (--length).")
    first, second, seed = arguments
    # NumPy promises to keep this generator's numbers, so a resume draws the same ones.
    generator = np.random.RandomState([scalars.integer(seed, "A seed", 0, 2**32 - 1), earlier])
    draw = generator.random_sample if name == "uniform" else generator.standard_normal
    drawn = finite.over_sites(name, list(map(algebra.constant, draw(system.extent.sites))), system)
    width = algebra.add(second, algebra.scale(first, -1)) if name == "uniform" else second
    return algebra.add(first, algebra.multiply(width, drawn, system.levels))
