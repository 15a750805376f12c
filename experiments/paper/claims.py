"""The paper's claims that have no figure."""

import time
import warnings

import numpy as np

import torchcps as tc
from torchcps.engines.einsum.dense import DenseKernel
from torchcps.engines.paper.eigenbasis import MAX_ITERATIONS, left_gauge_tangent
from torchcps.models.opsum import per_stride
from torchcps.plots import panels


def local_minima(quick):
    """XY chain at h = 0.5: local minima"""
    overlaps, count = ((1, 2), 2) if quick else ((1, 2, 3, 4, 5), 40)
    figure, (ax,) = panels(1)
    numbers = {}
    for place, (gamma, basis) in enumerate(((0, "z"), (0, "x"), (0, 0.5), (0.5, "z"), (0.5, 0.5))):
        rows = []
        for overlap in overlaps:
            with warnings.catch_warnings(
                action="ignore", category=RuntimeWarning
            ):  # those that do not converge are counted
                starts = (tc.CPS.random(overlap, basis=basis, seed=seed) for seed in range(count))
                found = [
                    tc.ground_state(f"xy(gamma={gamma}, h=0.5)", initial=state, max_steps=1500)
                    for state in starts
                ]
            energies = np.sort([run.energy for run in found if run.converged])
            minima = 1 + int((np.diff(energies) > 1e-9).sum())
            rows.append(
                {
                    "minima": minima,
                    "converged": len(energies),
                    "at the lowest": int((energies < energies[0] + 1e-9).sum()),
                }
            )
        numbers[name := f"γ = {gamma}, basis {basis}"] = rows
        ax.bar(
            np.array(overlaps) + (place - 2) / 6, [row["minima"] for row in rows], 1 / 6, label=name
        )
    ax.set(
        xlabel="overlap",
        ylabel=f"distinct minima in {count} random starts",
        xticks=overlaps,
        yticks=range(5),
        ylim=(0, 4),
    )
    return figure, numbers


def preconditioner(quick):
    """Critical Ising at a gradient of 1e-3: the paper's Gram solve"""
    overlaps, model = range(1, 4 if quick else 8), tc.Hamiltonian("ising(h=1)")
    figure, (ax,) = panels(1)
    numbers = {"with the preconditioner": [], "without": []}
    for overlap in overlaps:
        state = tc.ground_state(
            model, initial=tc.CPS.random(overlap, seed=0), method="tdvp", tol=1e-3
        ).state
        correlator = state.correlator.detach()
        kernel = DenseKernel(
            per_stride(model.terms, state.layout.frame, overlap), state.layout, correlator
        )
        for rows, precondition in zip(numbers.values(), (True, False), strict=True):
            solution = left_gauge_tangent(kernel, correlator, precondition)[1]
            rows.append(
                {
                    "iterations": solution.iterations,
                    "status": solution.status,
                    "residual": solution.residual,
                }
            )
    for name, rows in numbers.items():
        ax.semilogy(overlaps, [row["iterations"] for row in rows], "o-", label=name)
    failed = [
        (n, row["iterations"])
        for rows in numbers.values()
        for n, row in zip(overlaps, rows, strict=True)
        if row["residual"] > 1e-10
    ]
    ax.plot(
        *np.reshape(failed, (-1, 2)).T,
        "kx",
        markersize=10,
        label=f"unsolved within {MAX_ITERATIONS}",
    )
    ax.set(xlabel="overlap", ylabel="BiCGSTAB iterations")
    return figure, numbers


def dmrg_start(quick):
    """Critical Ising: TeNPy's iDMRG from a converted uCPS"""
    from experiments import rival

    model, (chi, sweeps, overlaps) = rival.ising(1.0), (4, 2, (2,)) if quick else (16, 40, (2, 6))
    figure, (by_sweep, by_time) = panels(2)
    starts = {"product state": lambda: rival.product(model, [np.array([0.9, 0.436])] * 2)}
    for width in (n + 2 for n in overlaps):  # stride 1, so that the unit cell is TeNPy's two sites
        starts[f"uCPS, width {width}"] = lambda w=width: tc.to_tenpy(
            tc.ground_state("-XX - Z", width=w, basis="x").state
        )
    numbers = {}
    for name, make in starts.items():
        began = time.perf_counter()
        psi = make()
        engine = rival.dmrg_engine(model, psi, chi)
        seconds, errors = [time.perf_counter() - began], [rival.energy(model, psi) + 4 / np.pi]
        for _ in range(sweeps):
            began = time.perf_counter()
            engine.sweep()
            seconds.append(seconds[-1] + time.perf_counter() - began)
            errors.append(rival.energy(model, psi) + 4 / np.pi)
        numbers[name] = {"seconds": seconds, "errors": errors}
        by_sweep.semilogy(errors, ".-", label=name)
        by_time.semilogy(seconds, errors, ".-")
    by_sweep.set(xlabel=f"sweeps at bond dimension {chi}", ylabel="energy − exact")
    by_time.set(xlabel="seconds, the start included", ylabel="energy − exact")
    return figure, numbers


FIGURES = (local_minima, preconditioner, dmrg_start)
