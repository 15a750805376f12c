"""The figures on ground states. Each function gives a picture and its numbers."""

import time
import warnings
from functools import cache

import numpy as np

import torchcps as tc
from torchcps.algorithms.scaling import fit_series
from torchcps.plots import panels

SIZE = "overlap, or bond dimension"


@cache
def ladder(model, kind, top, method="lbfgs", tol=1e-8):
    """Columns over the sizes 1 … top, for kind "z", "x" or "MPS"."""
    rows = []
    for size in range(1, top + 1):
        start = time.perf_counter()
        if kind == "MPS":
            found = tc.mps_ground_state(model, size, method=method, tol=tol, max_steps=50_000)
        else:
            found = tc.ground_state(model, size, basis=kind, method=method, tol=tol)
        seconds = time.perf_counter() - start
        state = found.state if kind == "MPS" else found.state.requires_grad_(False)
        rows.append(
            (
                size,
                found.energy,
                float(state.entropy()),
                float(state.correlation_length()),
                seconds,
                found.converged,
            )
        )
    return dict(
        zip(
            ("size", "energy", "entropy", "length", "seconds", "converged"),
            map(np.array, zip(*rows, strict=True)),
            strict=True,
        )
    )


def ladders(model, top, **options):
    return {kind: ladder(model, kind, top, **options) for kind in ("z", "x", "MPS")}


def label(kind):
    return "uMPS" if kind == "MPS" else f"uCPS, {kind} basis"


def against_size(data, value, name, log=False):
    figure, (ax,) = panels(1)
    for kind, columns in data.items():
        ax.plot(columns["size"], value(columns), "o-", markersize=4, label=label(kind))
    ax.set(xlabel=SIZE, ylabel=name, yscale="log" if log else "linear")
    return figure, data


def basis_angle(quick):
    """Critical Ising at overlap 2: the two branches"""
    degrees = np.linspace(0, 90, 3 if quick else 91)
    points = tc.scan(
        "ising(h=1)", {"basis": np.radians(degrees)}, overlap=2, starts=2 if quick else 8
    )
    ends = [[start["energy"] for start in point["starts"]] for point in points]
    lower, upper = np.array([min(e) for e in ends]), np.array([max(e) for e in ends])
    figure, (ax,) = panels(1)
    ax.plot(degrees, lower, ".", label="lowest minimum")
    ax.plot(degrees, upper, ".", markersize=3, label="other minimum")
    numbers = {"degrees": degrees, "lower": lower, "upper": upper}
    if not quick:
        best = tc.ground_state("ising(h=1)", 2, basis="auto")
        numbers["auto"] = abs(np.degrees(best.basis)), best.energy
        ax.plot(*numbers["auto"], "k*", markersize=10, label='basis="auto"')
    ax.set(xlabel="angle from z towards x, in degrees", ylabel="energy")
    return figure, numbers


def energy_convergence(quick):
    """Critical Ising: the error in the energy"""
    return against_size(
        ladders("ising(h=1)", 4 if quick else 10),
        lambda c: c["energy"] + 4 / np.pi,
        "energy − exact",
        log=True,
    )


def convergence_time(quick):
    """Critical Ising: imaginary-time TDVP to a gradient of 1e-6"""
    data = ladders("ising(h=1)", 2 if quick else 10, method="tdvp", tol=1e-6)
    return against_size(data, lambda c: c["seconds"], "seconds", log=True)


def heisenberg(quick):
    """Heisenberg chain: the error in the energy"""
    data = {kind: ladder("heisenberg()", kind, 2 if quick else 10) for kind in ("z", "MPS")}
    return against_size(
        data, lambda c: c["energy"] - tc.exact_energy("heisenberg()"), "energy − exact", log=True
    )


def _gapped(quick):
    """Past bond dimension 5 the MPS has Schmidt weights below rounding, and a correlation length
    that means nothing.
    """
    return {
        kind: ladder("ising(h=0.5)", kind, 2 if quick else 5 if kind == "MPS" else 8, tol=1e-10)
        for kind in ("z", "x", "MPS")
    }


def gapped_entropy(quick):
    """Ising at h = 0.5: entropy"""
    return against_size(_gapped(quick), lambda c: c["entropy"], "entropy")


def gapped_length(quick):
    """Ising at h = 0.5: correlation length"""
    figure, data = against_size(_gapped(quick), lambda c: c["length"], "correlation length")
    figure.axes[0].axhline(
        1 / (2 * np.log(2)), color="black", linewidth=1, label="exact, −1 / (2 ln h)"
    )
    return figure, data


def length_exponent(quick):
    """Critical Ising: ln ξ against ln n"""
    figure, (ax,) = panels(1)
    slopes = {}
    for kind in ("z", "x"):
        columns = ladder("ising(h=1)", kind, 4 if quick else 10)
        x, y = np.log(columns["size"]), np.log(columns["length"])
        slopes[kind] = np.polyfit(x[1:], y[1:], 1)[0]
        ax.plot(
            x, y, "o-", markersize=4, label=f"{label(kind)}: slope {slopes[kind]:.3f} from n = 2"
        )
    ax.set(xlabel="ln n", ylabel="ln ξ")
    return figure, slopes


def central_charge(quick):
    """Critical Ising: entropy against ln ξ"""
    figure, (ax,) = panels(1)
    fits = {}
    for kind, columns in ladders("ising(h=1)", 4 if quick else 10).items():
        if kind == "MPS":
            ax.plot(
                np.log(columns["length"][1:]),
                columns["entropy"][1:],
                "o",
                markersize=4,
                label=label(kind),
            )
            continue
        first = 0 if quick else 1
        fit = fit_series(
            *(columns[name][first:] for name in ("size", "energy", "entropy", "length")),
            columns["converged"].all(),
        )
        fits[kind] = {
            name: value for name, value in vars(fit).items() if not isinstance(value, list)
        }
        ax.plot(
            np.log(columns["length"]), columns["entropy"], "o-", markersize=4, label=label(kind)
        )
    ax.axline((0, 0.06), slope=1 / 12, color="black", linewidth=0.8, label="slope c/6 with c = 1/2")
    ax.set(xlabel="ln ξ", ylabel="entropy")
    return figure, fits


def converged_mps(model, bond):
    """Now and then a random start gets stuck, and another seed is needed."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        runs = (
            tc.mps_ground_state(model, bond, seed=seed, tol=1e-7, max_steps=1000)
            for seed in range(10)
        )
        return next(run for run in runs if run.converged)


def order_parameter(quick):
    """Ising: the order parameter at overlap 4, by basis"""
    fields = np.linspace(0.6, 1.8, 2 if quick else 49)
    figure, (ax,) = panels(1)
    curves = {}
    for degrees in (0, 90) if quick else (0, 30, 60, 90):
        points = tc.scan(
            "-ZZ + h*X",
            {"h": fields},
            overlap=4,
            basis=np.radians(degrees),
            observe="Z",
            variance=False,
        )
        curves[f"uCPS, {degrees}°"] = [abs(point["observables"]["Z"]) for point in points]
    curves["uMPS, bond dimension 4"] = [
        abs(converged_mps(f"ising(h={h})", 4).state.expect("Z")) for h in fields
    ]
    for name, curve in curves.items():
        ax.plot(fields, curve, ".-", markersize=3, label=name)
    fine = np.linspace(0.6, 1, 2001)
    ax.plot(fine, (1 - fine**2) ** (1 / 8), color="black", linewidth=1, label="exact")
    ax.set(xlabel="h", ylabel="|⟨Z⟩|")
    return figure, curves | {"h": fields}


FIGURES = (
    basis_angle,
    energy_convergence,
    convergence_time,
    heisenberg,
    gapped_entropy,
    gapped_length,
    length_exponent,
    central_charge,
    order_parameter,
)
