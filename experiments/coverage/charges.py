"""Cases with conserved charges: few fermions against their matrix, free ones, and Lieb and Wu."""

import numpy as np
from scipy.special import expit

from experiments.coverage import fermions as exact
from experiments.coverage.comparison import Case, Comparison
from experiments.coverage.diagonalisation import bonds
from experiments.coverage.finite import RESOLUTION, accuracy_between, numbers

HOP, HOPS = "(CdC + dag(CdC))", "(CupdCup + CdndCdn + dag(CupdCup + CdndCdn))"
RING = 240  # sites, which stand for an infinite chain of free fermions


def _few(rng):
    """A chain or a ring of 14 spinless sites or of 7 with electrons, its matrix, and its number."""
    has_spin, is_ring = rng.random() < 0.5, rng.random() < 0.3
    sites = 7 if has_spin else 14
    pairs, disorder = bonds(sites, is_ring), rng.choice([0, 0.3, 1])
    J = numbers(1 + 0.4 * disorder * rng.normal(size=len(pairs)))
    e, U = (
        numbers(rng.uniform(-2, 0.5) + disorder * rng.normal(size=sites)),
        numbers(rng.uniform(-2, 6)),
    )
    if has_spin:
        matrix, up, down = exact.hubbard(sites, pairs, U, J, e)
        text, n = f"'-J*{HOPS} + {U}*Nup*Ndn + e*N', site='electron'", exact.numbers(up + down)
    else:
        n = exact.numbers(c := exact.lowering(sites))
        matrix = sum(U / 2 * n[x] @ n[y] for x, y in pairs) - exact.hops(c, pairs, J)
        matrix += sum(value * one for value, one in zip(e, n, strict=True))
        text = f"'-J*{HOP} + {U / 2}*NN + e*N', site='fermion'"
    text += f", J={J.tolist()}, e={e.tolist()}"
    code = f"H = tc.Hamiltonian({text}, length={sites}, periodic={is_ring})"
    return (
        ("electrons" if has_spin else "spinless") + " on a ring" * is_ring,
        code,
        matrix,
        sum(n),
        sites,
    )


def _energy_case(family, code, energy):
    def compare(found, **_):
        compared = {"energy": Comparison(found.energy, found.energy_error, energy(), 1e-10)}
        try:
            limit = found.extrapolate()
        except ValueError:  # it has grown through too few states
            return compared
        return compared | {"extrapolated": Comparison(limit.energy, limit.error, energy(), 1e-10)}

    return Case(family, code, compare)


def few_ground(rng, budget):
    family, model, matrix, number, sites = _few(rng)
    count, option = rng.integers(2, 13), rng.choice(["", "symmetry='N', ", "density"])
    fixed = [(number, count)] if option == "density" else []
    option = f"density={{'N': {count}/{sites}}}, " if fixed else option
    options = f"{option}{accuracy_between(rng, -4, -8)}, budget={budget:g}"
    code = f"{model}; found = tc.ground_state(H, {options})"
    return _energy_case(family, code, lambda: exact.lowest(matrix, 1, *fixed)[0][0] / sites)


def few_levels(rng, budget):
    family, model, matrix, number, sites = _few(rng)
    count, step = rng.integers(3, 12), rng.integers(-1, 2)
    found = f"found = tc.ground_state(H, density={{'N': {count}/{sites}}})"

    def compare(levels, **_):
        energies = exact.lowest(matrix, 3, (number, count + step))[0][int(not step) :][:2]
        ground = exact.lowest(matrix, 1, (number, count))[0]
        return {"levels": Comparison(levels.energies, levels.errors, energies - ground, RESOLUTION)}

    options = f"count=2, charge={{'N': {step}}}, budget={2 * budget:g}"
    code = f"{model}; {found}; levels = tc.excitations(found, {options})"
    return Case(family, code, compare)


def _free(rng, may_skip=False):
    """A chain with a cell of one to three sites, and its hopping matrix on a long ring."""
    cell = rng.integers(1, 4)
    J, e = numbers(1 + 0.3 * rng.normal(size=cell)), numbers(0.6 * rng.normal(size=cell))
    second = numbers(0.3 * rng.normal()) * (may_skip and rng.random() < 0.4)
    text = f"-J*{HOP} + e*N" + f" + {second}*(Cd*C[2] + Cd[2]*C)" * bool(second)
    shift = np.roll(np.eye(RING), 1, 1)
    forwards = second * shift @ shift - np.resize(J, RING)[:, None] * shift
    code = f"H = tc.Hamiltonian({text!r}, site='fermion', J={J.tolist()}, e={e.tolist()})"
    return f"a cell of {cell}", code, forwards + forwards.T + np.diag(np.resize(e, RING)), cell


def _bands(hopping, cell):
    def at(k):
        distances = (np.arange(RING // cell) + RING // cell // 2) % (
            RING // cell
        ) - RING // cell // 2
        blocks = hopping[:cell].reshape(cell, -1, cell)
        near = np.flatnonzero(np.abs(distances) < 3)
        return np.linalg.eigvalsh(
            np.einsum("kr,arb->kab", np.exp(1j * np.outer(k, distances[near])), blocks[:, near])
        )

    return at


def free_ground(rng, budget):
    family, model, hopping, cell = _free(rng, may_skip=True)
    whole = rng.integers(2, 7)
    count = rng.integers(1, whole)
    options = (
        f"density={{'N': {count}/{whole}}}, {accuracy_between(rng, -3, -5.5)}, budget={budget:g}"
    )
    code = f"{model}; found = tc.ground_state(H, {options})"
    return _energy_case(
        family, code, lambda: exact.band_energy(_bands(hopping, cell), count / whole)
    )


def free_unfixed(rng, budget):
    """The lowest of all sectors."""
    family, model, hopping, cell = _free(rng, may_skip=True)
    code = (
        f"{model}; found = tc.ground_state(H, {accuracy_between(rng, -4, -7)}, budget={budget:g})"
    )
    k = (np.arange(200_000) + 0.5) * 2 * np.pi / 200_000
    return _energy_case(family, code, lambda: np.minimum(_bands(hopping, cell)(k), 0).mean())


def lieb_wu(rng, budget):
    U = numbers(np.exp(rng.uniform(-0.5, 2.5)))
    is_fixed, symmetry = rng.random() < 0.7, rng.choice(["auto", "auto", "N,Sz"])
    model = f"H = tc.Hamiltonian('hubbard(U={U}, mu={U / 2})', site='electron')"
    options = (
        "density={'N': 1}, " * is_fixed + f"symmetry='{symmetry}', {accuracy_between(rng, -3, -5)}"
    )
    code = f"{model}; found = tc.ground_state(H, {options}, budget={budget:g})"
    return _energy_case("hubbard", code, lambda: exact.lieb_wu(U) - U / 2)


def free_levels(rng, budget):
    """A particle or a hole in an insulator with two sites in its cell."""
    t, e, step, k = (
        numbers(rng.uniform(0.1, 0.6)),
        numbers(rng.uniform(0, 0.8)),
        rng.choice([-1, 1]),
        numbers(rng.uniform(0, 1.5, 2)),
    )
    model = f"H = tc.Hamiltonian('-[1, {t}]*{HOP} + [{e}, {-e}]*N', site='fermion')"
    found = f"found = tc.ground_state(H, density={{'N': 0.5}}, {accuracy_between(rng, -5, -8)})"
    band = np.hypot(np.abs(1 + t * np.exp(2j * k)), e)

    def compare(levels, **_):
        return {
            "levels": Comparison(levels.energies[:, 0], levels.errors[:, 0], band, RESOLUTION),
            "gap": Comparison(levels.gap, levels.gap_error, np.hypot(1 - t, e), RESOLUTION),
        }

    options = f"{k.tolist()}, charge={{'N': {step}}}, budget={2 * budget:g}"
    code = f"{model}; {found}; levels = tc.excitations(found, {options})"
    return Case("insulator", code, compare)


def _one_body(path, density):
    """`density` is ⟨c†_x c_y⟩ at each time."""
    truths = {
        "N@0": density[:, 0, 0].real,
        "CdC@0": density[:, 0, 1],
        "Cd*C[3]@1": density[:, 1, 4],
    }
    truths["NN@0"] = (
        density[:, 0, 0] * density[:, 1, 1] - density[:, 0, 1] * density[:, 1, 0]
    ).real
    return {
        f"{part.__name__} {name}": Comparison(
            part(path[name]), path.errors[name], part(one), RESOLUTION
        )
        for name, one in truths.items()
        for part in (np.real, np.imag)
    }


ONE_BODY = ["N@0", "CdC@0", "Cd*C[3]@1", "NN@0"]


def free_quench(rng, budget):
    family, model, hopping, _ = _free(rng)
    filled = rng.permutation([1, 0, *rng.integers(0, 2, rng.integers(0, 3))])
    times = numbers(rng.uniform(1, 4) * np.array([0.3, 0.6, 1])).tolist()
    start = ",".join(map(str, filled))

    def compare(path, **_):
        values, vectors = np.linalg.eigh(hopping)
        moved = (vectors * np.exp(-1j * np.multiply.outer(times, values))[:, None]) @ vectors.T
        return _one_body(path, (moved.conj() * np.resize(filled, RING)) @ moved.swapaxes(1, 2))

    options = f"{accuracy_between(rng, -2, -4)}, budget={budget:g}"
    return Case(
        family, f"{model}; path = tc.evolve({start!r}, H, {times}, {ONE_BODY}, {options})", compare
    )


def free_thermal(rng, budget):
    family, model, hopping, _ = _free(rng)
    betas = numbers(rng.uniform(0.5, 5) * np.array([0.3, 1])).tolist()

    def compare(path, **_):
        values, vectors = np.linalg.eigh(hopping)
        filled = expit(-np.multiply.outer(betas, values))
        truths = {
            "energy": (filled * values).mean(1),
            "free_energy": np.log(1 - filled).mean(1) / betas,
        }
        compared = {
            name: Comparison(path[name], path.errors[name], one, RESOLUTION)
            for name, one in truths.items()
        }
        return compared | _one_body(path, (vectors * filled[:, None]) @ vectors.T)

    options = f"{accuracy_between(rng, -2, -4)}, budget={budget:g}"
    return Case(family, f"{model}; path = tc.thermal(H, {betas}, {ONE_BODY}, {options})", compare)


KINDS = {
    one.__name__.replace("_", "-"): one
    for one in (
        few_ground,
        few_levels,
        free_ground,
        free_unfixed,
        lieb_wu,
        free_levels,
        free_quench,
        free_thermal,
    )
}
