"""Cases on finite systems: small ones against exact diagonalisation, long ones as free fermions.

The small ones are too large for the state vector that the automatic path would begin with.
"""

import numpy as np

from experiments.coverage import diagonalisation as exact
from experiments.coverage.comparison import Case, Comparison

RESOLUTION = 1e-8
LONG = 100


def numbers(array):
    return np.round(array, 2)


def _chain(rng, sites):
    """Some of its couplings vanish, and some are the same on every site."""
    is_ring = rng.random() < 0.3
    pairs, matrix, parameters = exact.bonds(sites, is_ring), 0, {}
    for word in ("XX", "YY", "ZZ", "X", "Z"):
        count = sites if len(word) == 1 else len(pairs)
        values = numbers(rng.normal() + rng.choice([0, 0.3, 1]) * rng.normal(size=count))
        if word == "XX" or rng.random() < 0.7:
            parameters[word.lower()] = values.tolist()
            is_field = len(word) == 1
            matrix += (
                exact.fields(sites, word, values)
                if is_field
                else exact.couplings(sites, word, pairs, values)
            )
    text = " + ".join(f"{name}*{name.upper()}" for name in parameters)
    return (
        "ring" if is_ring else "chain",
        f"{text!r}, length={sites}, periodic={is_ring}, **{parameters}",
        matrix,
    )


def _ladder(rng, sites):
    delta, field = numbers(rng.uniform(-0.8, 2)), numbers(rng.uniform(0, 2))
    pairs = [(x, x + 1) for x in range(0, sites, 2)] + exact.bonds(sites, distance=2)
    matrix = exact.exchange(sites, pairs) + (delta - 1) * exact.couplings(sites, "ZZ", pairs)
    code = f"'XX + YY + {delta}*ZZ + {field}*X + 0.3*Z@0', lattice='ladder(2)', length={sites // 2}"
    return (
        "ladder",
        code,
        matrix + field * exact.fields(sites, "X") + 0.3 * exact.on_sites(sites, {0: "Z"}),
    )


def _array(rng, sites):
    grid = rng.permutation([(x, y) for x in range(5) for y in range(3)])[:sites]
    points = numbers(grid + 0.05 * rng.normal(size=grid.shape))
    delta, strength = numbers(rng.uniform(-1, 5)), numbers(np.exp(rng.uniform(0, 3)))
    matrix = (
        exact.fields(sites, "X")
        - delta * exact.fields(sites, "N")
        + exact.van_der_waals(points, strength)
    )
    model = f"rydberg(omega=2, delta={delta}, V={strength}, range=inf)"
    return "array", f"{model!r}, lattice=tc.Positions({points.tolist()})", matrix


def _small(rng, sites=14):
    family, arguments, matrix = rng.choice([_chain, _chain, _ladder, _array])(rng, sites)
    return family, f"H = tc.Hamiltonian({arguments})", matrix


def _long(rng):
    J, h = (
        numbers(rng.uniform(0.5, 1.5, LONG - 1)),
        numbers(rng.uniform(0.5, 3) * rng.normal(size=LONG)),
    )
    return (
        f"H = tc.Hamiltonian('J*(XX + YY) + h*Z', J={J.tolist()}, h={h.tolist()}, length={LONG})",
        J,
        h,
    )


def accuracy_between(rng, loosest, tightest):
    return f"accuracy={10 ** rng.uniform(tightest, loosest):.1g}"


def _ground_case(family, model, options, energy, profile):
    """A degenerate ground state has no `profile` to compare with."""

    def compare(found, **_):
        compared = {"energy": Comparison(found.energy, found.energy_error, energy, 1e-12)}
        if profile is not None:
            own = found.state.profile("Z").detach().numpy()
            compared["profile"] = Comparison(own, found.error("profile(Z)"), profile, RESOLUTION)
        return compared

    return Case(family, f"{model}; found = tc.ground_state(H, {options})", compare)


def _quench_case(family, model, start, times, options, profiles):
    code = f"{model}; path = tc.evolve({start!r}, H, {times}, ['profile(Z)'], {options})"

    def compare(path, **_):
        own, bars = path["profile(Z)"], path.errors["profile(Z)"]
        return {"profile": Comparison(own, bars, profiles(), RESOLUTION)}

    return Case(family, code, compare)


def small_ground(rng, budget):
    family, model, matrix = _small(rng)
    (energy, above), (vector, _) = exact.lowest(matrix, 2)
    profile = exact.profile(vector, "Z") if above - energy > 1e-7 else None
    return _ground_case(
        family, model, f"{accuracy_between(rng, -4, -8)}, budget={budget:g}", energy / 14, profile
    )


def small_levels(rng, budget):
    family, model, matrix = _small(rng)

    def compare(levels, **_):
        energies = exact.lowest(matrix, 8)[0]
        return {
            "levels": Comparison(
                levels.energies, levels.errors, energies[1:4] - energies[0], RESOLUTION
            )
        }

    return Case(
        family, f"{model}; levels = tc.excitations(H, count=3, budget={2 * budget:g})", compare
    )


def small_quench(rng, budget):
    family, model, matrix = _small(rng)
    names = [str(name) for name in rng.choice(list(exact.SPINORS), 2)]
    times = numbers(rng.uniform(0.3, 1.2) * np.array([0.3, 0.6, 1])).tolist()

    def profiles():
        vectors = exact.evolved(exact.product(names * 7), [(lambda _: 1, matrix)], times)
        return [exact.profile(vector, "Z") for vector in vectors]

    options = f"width=1, {accuracy_between(rng, -2, -4)}, budget={budget:g}"
    return _quench_case(family, model, ",".join(names), times, options, profiles)


def small_thermal(rng, budget):
    family, model, matrix = _small(rng, 8)
    betas = numbers(rng.uniform(0.3, 1.5) * np.array([0.3, 1])).tolist()

    def compare(path, **_):
        energies = np.linalg.eigvalsh(matrix.toarray())
        weights = np.exp(-np.outer(betas, energies - energies[0]))
        truth = {
            "energy": weights @ energies / weights.sum(1),
            "free_energy": energies[0] - np.log(weights.sum(1)) / betas,
        }
        return {
            name: Comparison(path[name], path.errors[name], one / 8, RESOLUTION)
            for name, one in truth.items()
        }

    options = f"width=1, {accuracy_between(rng, -2, -4)}, budget={budget:g}"
    return Case(family, f"{model}; path = tc.thermal(H, {betas}, {options})", compare)


def long_ground(rng, budget):
    model, J, h = _long(rng)
    energy, profile = exact.free_ground(J, h)
    return _ground_case(
        "chain",
        model,
        f"{accuracy_between(rng, -4, -7)}, budget={2 * budget:g}",
        energy / LONG,
        profile,
    )


def long_quench(rng, budget):
    model, J, h = _long(rng)
    times, filled = (
        numbers(rng.uniform(0.4, 1) * np.array([0.5, 1])).tolist(),
        np.arange(1, LONG + 1) % 2,
    )
    options = f"{accuracy_between(rng, -2, -4)}, budget={2 * budget:g}"
    return _quench_case(
        "chain",
        model,
        "neel",
        times,
        options,
        lambda: [exact.free_quench(J, h, filled, t) for t in times],
    )


KINDS = {
    one.__name__.replace("_", "-"): one
    for one in (small_ground, small_levels, small_quench, small_thermal, long_ground, long_quench)
}
