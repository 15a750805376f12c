"""Exact answers for infinite spin-½ chains that are free fermions. Nothing here uses torchcps.

The Majorana operators of site j are a = (Π Z) X and b = (Π Z) Y, with Z on all sites before j. So

    Z = −i a b,   XX = −i b a',   YY = i a b',   XY = −i b b',   YX = i a a',

where a prime marks the next site. Then H = (i/4) Σ A_mn γ_m γ_n, and the eigenvalues of iA(k) are
the fermion energies ε(k) and their mirror images −ε(−k). Results are per site.

    >>> state = ground(Chain(jx=-0.8, jy=-0.2, h=-0.8))
    >>> round(state.expect(Chain(h=1)), 12)  # ⟨Z⟩
    0.5
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

COUPLINGS = ("jx", "jy", "d", "g", "h")
CLOSED = 1e-11  # a gap below this, over the largest coupling, is rounding


@dataclass(frozen=True)
class Chain:
    """Σ jx XX + jy YY + d (XY − YX) + g (XY + YX) + h Z, as a Hamiltonian or an observable.

    Each coupling is a number, or a list over the unit cell. Bond j joins the sites j and j + 1.
    """

    jx: object = 0.0
    jy: object = 0.0
    d: object = 0.0
    g: object = 0.0
    h: object = 0.0

    @property
    def cell(self):
        return math.lcm(*(np.size(getattr(self, name)) for name in COUPLINGS))

    @property
    def scale(self):
        """The largest coupling."""
        return float(np.abs(self.table()).max())

    def table(self, cell=None):
        """A row for each of `COUPLINGS`, and a column for each site."""
        rows = [np.resize(getattr(self, name), cell or self.cell) for name in COUPLINGS]
        return np.array(rows, dtype=float)

    def __add__(self, other):
        cell = math.lcm(self.cell, other.cell)
        return Chain(*(self.table(cell) + other.table(cell)))

    def __rmul__(self, factor):
        return Chain(*(factor * self.table()))


# The bands


def _blocks(chain, cell):
    """A within a cell, and from a cell to the next, in the order a_0, b_0, a_1, b_1, …"""
    upper = np.zeros((2 * cell, 4 * cell))
    for site, (jx, jy, d, g, h) in enumerate(chain.table(cell).T):
        a = 2 * site
        upper[a, a + 1] = -2 * h
        upper[a : a + 2, a + 2 : a + 4] = 2 * np.array([[g - d, jy], [-jx, -g - d]])
    within, onward = np.hsplit(upper, 2)
    return within - within.T, onward


def _bloch(chain, momenta, cell=None):
    """iA(k), for momenta per cell. They may be complex."""
    within, onward = _blocks(chain, cell or chain.cell)
    z = np.exp(1j * np.asarray(momenta))[..., None, None]
    return 1j * (within + onward * z - onward.T / z)


def _zeros(chain, cell=None):
    """The z = e^(ik) at which a band vanishes.

    An eigenproblem keeps the digits that the roots of det A(z) lose where two bands vanish at once.
    """
    within, onward = (block / chain.scale for block in _blocks(chain, cell or chain.cell))
    one, nil = np.eye(len(within)), np.zeros_like(within)
    top, bottom = scipy.linalg.eigvals(
        np.block([[nil, one], [onward.T, -within]]),
        np.block([[one, nil], [nil, onward]]),
        homogeneous_eigvals=True,
    )
    # Sites inside the cell add zeros at 0 and at ∞, which rounding moves.
    proper = (abs(top) > 1e-7 * abs(bottom)) & (abs(bottom) > 1e-7 * abs(top))
    return top[proper] / bottom[proper]


def _quadrature(chain, cell):
    """Momenta and weights for ∫ dk/2π.

    Occupations jump, or change fast, only where a band vanishes or nearly does. Gauss panels end
    there, and shrink geometrically towards these points, to resolve a small gap or temperature.
    """
    offsets = 0.3 * 3.0 ** -np.arange(26)
    ends = np.angle(_zeros(chain, cell))[:, None] + np.r_[-offsets, 0, offsets]
    ends = np.union1d(ends % (2 * np.pi), np.linspace(0, 2 * np.pi, 65))
    nodes, weights = np.polynomial.legendre.leggauss(16)
    halves = np.diff(ends)[:, None] / 2
    return (ends[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel() / 2 / np.pi


def _apply(function, matrices):
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * function(values)[:, None]) @ vectors.conj().swapaxes(1, 2)


def _pfaffian(matrix):
    """By elimination with pivots."""
    matrix, product = matrix.copy(), 1.0
    while len(matrix):
        pivot = 1 + np.abs(matrix[0, 1:]).argmax()
        if pivot != 1:
            matrix[[1, pivot]] = matrix[[pivot, 1]]
            matrix[:, [1, pivot]] = matrix[:, [pivot, 1]]
            product = -product
        if matrix[0, 1] == 0:
            return 0.0
        product *= matrix[0, 1]
        update = np.outer(matrix[1, 2:], matrix[0, 2:] / matrix[0, 1])
        matrix = matrix[2:, 2:] + update - update.T
    return float(product)


# States


@dataclass(frozen=True)
class Gaussian:
    """A state, by the Fourier transform of its covariance Γ_mn = ⟨i γ_m γ_n⟩, m ≠ n."""

    cell: int
    momenta: np.ndarray
    weights: np.ndarray
    covariance: np.ndarray

    def expect(self, operator):
        """The mean over the sites of an operator, which is a `Chain`."""
        if self.cell % operator.cell:
            raise ValueError("The cell of the operator must divide that of the state.")
        matrices = -1j * _bloch(operator, self.momenta, self.cell)
        traces = (matrices * self.covariance.conj()).sum((1, 2)).real
        return float(self.weights @ traces) / (4 * self.cell)

    def correlation(self, axis, distance, site=None):
        """⟨X_j X_(j+r)⟩ for the axis "X", or the same for "Y". By default the mean over j.

        It is a product of XX or YY over the bonds between, and so a Pfaffian by Wick's theorem.
        """
        if site is None:
            return float(np.mean([self.correlation(axis, distance, j) for j in range(self.cell)]))
        sign, pair = {"X": (-1, [1, 2]), "Y": (1, [0, 3])}[axis]
        majoranas = (2 * np.arange(site, site + distance)[:, None] + pair).ravel()
        cells, inside = np.divmod(majoranas, 2 * self.cell)
        reach = np.ptp(cells)
        waves = self.weights * np.exp(-1j * np.outer(np.arange(-reach, reach + 1), self.momenta))
        by_distance = np.tensordot(waves, self.covariance, 1).real
        return _pfaffian(
            sign * by_distance[cells - cells[:, None] + reach, inside[:, None], inside]
        )


def _filled(chain, polarisation, cell):
    momenta, weights = _quadrature(chain, cell)
    return Gaussian(cell, momenta, weights, 1j * _apply(polarisation, _bloch(chain, momenta, cell)))


def ground(chain):
    """Γ = i sign(iA), which fills negative energies. In an ordered phase it mixes both states."""
    return _filled(chain, np.sign, chain.cell)


def thermal(chain, beta):
    """Γ = i tanh(β iA / 2)."""
    return _filled(chain, lambda energies: np.tanh(beta * energies / 2), chain.cell)


def quenched(before, after, time):
    """Γ(t) = e^(At) Γ e^(−At), from the ground state of `before`. `Chain(h=-1)` gives all up."""
    state = _filled(before, np.sign, math.lcm(before.cell, after.cell))
    matrices = _bloch(after, state.momenta, state.cell)
    turn = _apply(lambda energies: np.exp(-1j * energies * time), matrices)
    return replace(state, covariance=turn @ state.covariance @ turn.conj().swapaxes(1, 2))


def energy(chain):
    return ground(chain).expect(chain)


def thermodynamics(chain, beta):
    """The "energy", "free_energy", "entropy" and "specific_heat"."""
    momenta, weights = _quadrature(chain, chain.cell)
    x = beta * np.linalg.eigvalsh(_bloch(chain, momenta)) / 2

    def total(values):  # each fermion appears twice
        return float(weights @ values.sum(1)) / (2 * chain.cell)

    log_partition, beta_energy = total(np.logaddexp(x, -x)), -total(x * np.tanh(x))
    return {
        "energy": beta_energy / beta,
        "free_energy": -log_partition / beta,
        "entropy": log_partition + beta_energy,
        "specific_heat": total(x**2 * (1 - np.tanh(x) ** 2)),
    }


# Phases and excitations


def _fermion_gap(chain):
    def lowest(momenta):
        return np.abs(np.linalg.eigvalsh(_bloch(chain, momenta))).min(-1)

    grid, step = np.linspace(0, 2 * np.pi, 256, endpoint=False, retstep=True)
    band = lowest(grid)
    is_dip = (band < np.roll(band, 1)) & (band <= np.roll(band, -1))
    centres = np.r_[0, grid[is_dip], np.angle(_zeros(chain))]
    for zoom in range(24):
        near = centres[:, None] + step * 4.0**-zoom * np.linspace(-1, 1, 9)
        centres = near[np.arange(len(near)), lowest(near).argmin(1)]
    least = float(lowest(centres).min())
    return least if least > CLOSED * chain.scale else 0.0


def has_flat_zero_band(chain):
    """Then the ground states are countless, and only their energy is defined."""
    energies = np.linalg.eigvalsh(_bloch(chain, [0.7, 1.9]))  # any two momenta of no symmetry
    return bool(np.abs(energies).min(1).max() < CLOSED * chain.scale)


def phase(chain):
    """One of "gapless", "ordered" and "disordered". Kitaev's Pfaffians tell the last two apart."""
    if not _fermion_gap(chain):
        return "gapless"
    at_0, at_pi = (_pfaffian(matrix.imag / chain.scale) for matrix in _bloch(chain, [0, np.pi]))
    return "ordered" if at_0 * at_pi < 0 else "disordered"


def gap(chain):
    """Of local excitations. In an ordered phase a fermion is a domain wall, and comes in pairs."""
    return _fermion_gap(chain) * (2 if phase(chain) == "ordered" else 1)


def _principal(chain):
    """Of a uniform chain: jx and jy once a turn about Z has removed g, and the turned X axis.

    The stronger coupling comes first.
    """
    jx, jy, _, g, _ = chain.table()[:, 0]
    values, vectors = np.linalg.eigh([[jx, g], [g, jy]])
    weak, strong = np.argsort(np.abs(values))
    return values[strong], values[weak], vectors[:, strong]


def lowest_level(chain, momenta):
    """The lowest level at any of the momenta, which are those of Σ e^(iqx) O_x |ground⟩.

    None unless the chain is uniform and disordered, and that level is clearly a single fermion.
    """
    if chain.cell > 1 or phase(chain) != "disordered":
        return None
    strong, weak, _ = _principal(chain)
    _, _, d, _, h = chain.table()[:, 0]

    def band(q):
        # A fermion is a spin turned against the field, which fixes the origin and the sense of q.
        paired = np.hypot(abs(h) + (strong + weak) * np.cos(q), (strong - weak) * np.sin(q))
        return 2 * paired - 4 * np.sign(h) * d * np.sin(q)

    steps = np.arange(720)
    grid, momenta = 2 * np.pi * steps / len(steps), np.atleast_1d(momenta)
    others = band(grid)  # the least energy of one fermion or more. Each pass doubles their number
    for _ in range(6):
        others = np.minimum(others, (others + others[steps[:, None] - steps]).min(1))
    single, continuum = band(momenta).min(), (others + band(momenta[:, None] - grid)).min()
    return float(single) if single < continuum - 1e-3 * chain.scale else None


def order(chain, axis, signs=(1,)):
    """|mean of s_j ⟨X_j⟩| in a ground state that breaks the symmetry, or the same for "Y".

    The signs s repeat along the chain. None where the value is not sure.
    """
    kind = phase(chain)
    if kind == "gapless":  # the order jumps to zero at the onset of the chiral phase
        untwisted = chain + Chain(d=-1e-7 * np.asarray(chain.d))
        return None if phase(untwisted) == "ordered" else 0.0
    if kind == "disordered":
        return 0.0
    period = math.lcm(2 * chain.cell, len(signs))
    signs = np.resize(signs, period)
    if chain.cell == 1:  # Barouch and McCoy. While there is a gap, d leaves the state as it is
        strong, weak, direction = _principal(chain)
        h = chain.table()[-1, 0]
        size = ((strong - weak) ** 2 * ((strong + weak) ** 2 - h**2) / strong**4) ** (1 / 8)
        pattern = (-np.sign(strong)) ** np.arange(period)
        return float(abs(size * direction["XY".index(axis)] * np.mean(signs * pattern)))
    state, far = ground(chain), period * math.ceil(120 / period)
    products = np.array([state.correlation(axis, far + j, 0) for j in range(period)])
    nearer = state.correlation(axis, period * math.ceil(80 / period), 0)
    if abs(products[0] - nearer) > 1e-12 or products[0] < 1e-2:
        return None
    return float(abs(np.mean(signs * products)) / math.sqrt(products[0]))


def correlation_length(chain):
    """The longest decay length of a connected spin correlation, in one pure ground state.

    Γ(r) decays as z^r, where z is the branch point of sign(iA) next to the unit circle. In an
    ordered phase local operators make fermions in pairs, which halves the length.
    None if the chain is gapless, or if the branch point is not sure.
    """
    kind, table = phase(chain), chain.table()
    if kind == "gapless":
        return None
    if not table[:-1].any(0).all():  # a missing bond cuts the chain into pieces
        return 0.0
    is_uniform = chain.cell == 1
    if is_uniform:  # d shifts both bands alike, which moves their zeros but not their branch points
        chain = replace(chain, d=0.0)
    elif table[2:4].any():
        return None
    inner = sorted((z for z in _zeros(chain) if abs(z) < 1), key=abs, reverse=True)
    # A double zero is no branch point. In a uniform chain it marks a product state.
    if not inner or any(abs(z / inner[0] - 1) < 1e-6 for z in inner[1:]):
        return 0.0 if is_uniform else None
    decay = -math.log(abs(inner[0]))
    if not is_uniform and _bands_may_meet(chain, decay):
        return None
    return chain.cell / decay / (2 if kind == "ordered" else 1)


def _bands_may_meet(chain, decay):
    """Whether an empty band may meet a filled one at some Im k < decay, away from ε = 0.

    One of them would first have to reach the imaginary axis.
    """
    momenta = np.linspace(0, 2 * np.pi, 257)[:, None] + 1j * decay * np.linspace(0.1, 0.99, 10)
    energies = np.linalg.eigvals(_bloch(chain, momenta))
    return bool((abs(energies.real) < 0.1 * abs(energies)).any())
