import pickle
import statistics
import sys
import warnings

import numpy as np

import torchcps as tc
from experiments.accuracy import cost, ground, quenches
from experiments.timing import OUT, report

RESOLUTION = 1e-13  # of the independent answers, relative to the energy


def remembered(name, find):
    """The independent answers take minutes, so they are kept."""
    file = OUT / "answers" / f"{name}.pickle"
    if not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(pickle.dumps(find()))
    return pickle.loads(file.read_bytes())


def ground_row(name, case, with_cost):
    exact, model = remembered(name, case.energy), case.hamiltonian()
    found, seconds = cost.timed(lambda: tc.ground_state(model, accuracy=case.accuracy))
    error = abs(found.energy - exact)
    return {
        "covered": bool(error <= found.energy_error + RESOLUTION * abs(exact)),
        "met": found.converged,
        "silent miss": bool(found.converged and error > case.accuracy),
        "bar / error": found.energy_error / max(error, RESOLUTION * abs(exact) / 100),
        "seconds": seconds,
        "by hand": cost.ground(case, found, exact, seconds) if with_cost else np.nan,
    }


def quench_row(name, case, with_cost):
    exact = remembered(name, lambda: case.exact(case.times))
    path, seconds = cost.timed(lambda: case.run(list(exact)))
    errors = np.array([np.abs(path[name] - exact[name]) for name in exact])
    bars = np.array([path.errors[name] for name in exact])
    return {
        "covered": bool((errors <= bars).all()),
        "met": not path.warnings,
        "silent miss": bool(errors[:, path.times <= path.accurate_until].max() > case.accuracy),
        "bar / error": bars.max() / errors.max(),
        "seconds": seconds,
        "by hand": cost.quench(case, path, exact, seconds) if with_cost else np.nan,
    }


def run(title, cases, row_of, with_cost):
    rows = {}
    for name, case in cases.items():
        rows[name] = row = row_of(name, case, with_cost)
        cells = (f"{key} {value:.3g}" for key, value in row.items())
        print(f"{name}: {', '.join(cells)}", flush=True)
    for key in ("covered", "met", "silent miss"):
        print(f"{title}, {key}: {sum(row[key] for row in rows.values())} of {len(rows)}")
    wider = [row["bar / error"] for row in rows.values()]
    dearer = [row["seconds"] / row["by hand"] for row in rows.values()]
    for key, ratios in (("bar / error", wider), ("cost / by hand", dearer)):
        print(f"{title}, {key}: median {statistics.median(ratios):.3g}, most {max(ratios):.3g}")
    report(f"accuracy-{title}", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    asked = set(sys.argv[1:]) or {"ground", "quenches", "cost"}
    for model in ("ising(h=2)", "-ZZ + Y + 0.3*XY"):  # compiles
        for shape in ({"width": 9}, {"accuracy": 1e-3}):
            tc.evolve(tc.ground_state(model, **shape), "-ZZ + X", [0.1], ["rate", "X"])
    if "ground" in asked:
        run("ground", ground.CASES, ground_row, "cost" in asked)
    if "quenches" in asked:
        run("quenches", quenches.CASES, quench_row, "cost" in asked)
