"""The cheapest shape that meets an accuracy, as someone would pick it who knows the answer.

Each family grows until it meets the accuracy or is clearly too slow. The basis and the stride are
those that the automatic run found. Searches use L-BFGS and one start, and both searches and
quenches get the loosest of a few tolerances that will do.
"""

import math
import time

import numpy as np

import torchcps as tc

BONDS = (1, 2, 3, 4, 6, 8, 10, 12, 16, 20, 24, 32, 40, 48, 64)
TOO_SLOW = 1.5  # times the automatic run


def timed(function):
    start = time.process_time()
    result = function()
    return result, time.process_time() - start


def cheapest(families, attempt, accuracy, limit, tolerances):
    """`attempt` takes a shape and a tolerance, and gives the error and the time."""
    best = math.inf
    for shapes in families:
        for shape in shapes:
            error, seconds = attempt(shape, tolerances[0])
            if error <= accuracy:
                best = min(best, seconds, attempt(shape, tolerances[0])[1])
                for tol in tolerances[1:]:
                    error, seconds = attempt(shape, tol)
                    best = min(best, seconds) if error <= accuracy else best
                break
            if seconds > min(best, TOO_SLOW * limit):
                break
    return best


def shape_families(stride, levels):
    widths = range(2 * stride, round(17 / math.log2(levels)), stride)
    return [
        [{"width": stride, "stride": stride, "bond": bond} for bond in BONDS],
        [{"width": width, "stride": stride, "bond": 1} for width in widths],
    ]


def ground(case, found, exact, limit):
    model, state = case.hamiltonian(), found.state
    scale = max(abs(pattern).max() for (_, string), pattern in model.terms.items() if string)

    def attempt(shape, tol):
        options = {"basis": state.basis, "method": "lbfgs", "starts": 1, "max_steps": 1000}
        result, seconds = timed(lambda: tc.ground_state(model, tol=tol, **options, **shape))
        return abs(result.energy - exact), seconds

    root = math.sqrt(case.accuracy * scale)
    families = shape_families(state.stride, model.levels)
    return cheapest(families, attempt, case.accuracy, limit, (root / 100, root / 10, root))


def quench(case, path, exact, limit):
    model, state = case.hamiltonian(), path.state

    def run(shape, tol):
        if "(" in case.start:
            start = tc.ground_state(
                case.start, method="lbfgs", tol=case.accuracy / 10, **shape
            ).state
        else:
            sizes = shape | {"bond": 1, "basis": state.basis, "spin": case.spin}
            start = tc.CPS.product(case.start, **sizes)
        options = {"bond": shape["bond"], "tol": tol, "trust_every": 0}
        return tc.evolve(start, model, case.times, list(exact), **options)

    def attempt(shape, tol):
        try:
            result, seconds = timed(lambda: run(shape, tol))
        except (tc.ConvergenceError, tc.InputError):
            return math.inf, 0.0
        return max(np.abs(result[name] - exact[name]).max() for name in exact), seconds

    families = shape_families(state.stride, model.levels)
    tolerances = (4 * case.accuracy**2, 40 * case.accuracy**2, case.accuracy / 10)
    return cheapest(families, attempt, case.accuracy, limit, tolerances)
