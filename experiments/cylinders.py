"""The Heisenberg model on infinite cylinders of circumference 4, 6 and 8, and its picture.

python -m experiments.cylinders
"""

import resource
import time
from pathlib import Path

import torchcps as tc
from experiments.timing import report
from torchcps.plots.figures import panels, save

PLANE = -0.669442  # by quantum Monte Carlo: Sandvik and Evertz, 2010
ACCURACIES = {4: 1e-6, 6: 3e-5, 8: 1e-4}
PICTURE = Path(__file__).parents[1] / "docs" / "images" / "cylinders.png"


def search(circumference, accuracy):
    model, start = (
        tc.Hamiltonian("SxSx + SySy + SzSz", lattice=f"square({circumference}, cylinder)"),
        time.perf_counter(),
    )
    found = tc.ground_state(model, accuracy=accuracy, budget=3000, max_memory=3.5)
    limit = found.extrapolate()
    return {
        "seconds": time.perf_counter() - start,
        "GiB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
        "last": (found.state.bond, found.energy, found.energy_error),
        "energy": limit.energy,
        "error": limit.error,
        "variances": limit.variances.tolist(),
        "energies": limit.energies.tolist(),
    }


def draw(results):
    figure, (left, right) = panels(2)
    widest = results[max(results)]
    left.plot(
        widest["variances"][-4:],
        widest["energies"][-4:],
        "o",
        label=f"circumference {max(results)}",
    )
    left.plot(
        [0, widest["variances"][-1]], [widest["energy"], widest["energies"][-1]], "k", linewidth=0.8
    )
    left.errorbar([0], [widest["energy"]], [widest["error"]], fmt="s", capsize=4)
    left.set(xlabel="variance per site", ylabel="energy per site")
    points = [(around**-3, one["energy"], one["error"]) for around, one in results.items()]
    right.errorbar(*zip(*points, strict=True), fmt="s", capsize=4, color="C1")
    for around, (x, y, _) in zip(results, points, strict=True):
        right.annotate(
            f"L = {around}",
            (x, y),
            xytext=(-12, -16) if around > 4 else (-40, -3),
            textcoords="offset points",
        )
    right.plot([0], [PLANE], "k*", markersize=11, label="the plane, by quantum Monte Carlo")
    right.set(xlabel="1 / L³", ylabel="extrapolated energy per site")
    save(figure, PICTURE, "The Heisenberg model on infinite cylinders")


if __name__ == "__main__":
    results = {}
    for around, accuracy in ACCURACIES.items():
        results[around] = search(around, accuracy)
        print(around, results[around], flush=True)
    report("cylinders", results)
    draw(results)
