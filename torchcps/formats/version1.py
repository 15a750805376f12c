"""Checkpoints of version 1, rewritten in the keys of version 2."""

from typing import Any

import torch

from torchcps.formats.records import record

Record = dict[str, Any]


def migrate(old: Record, constant: float) -> Record:
    identities = {
        stage: {"shape": shape, "spin": levels, "Hamiltonian or its constant": fingerprint}
        for stage, shape, levels, fingerprint in old["problem"]
    }
    return old | {
        "identities": identities,
        "search": old["search"] and _search(old["search"], old["state"], constant),
        "quench": old["quench"] and _quench(old["quench"], old["state"]),
    }


def _state(old: Record | None) -> Record | None:
    return old and record("state", **old)


def _solver(field: Record, spent: list[int]) -> Record:
    """Version 1 counted the work of each descent apart from the `spent` work of earlier ones."""
    accuracy, evaluations, iterations, residual = field["counts"]
    return record(
        "solver",
        density=field["law"],
        h_right=field["future"],
        accuracy=accuracy,
        evaluations=evaluations + spent[0],
        iterations=iterations + spent[1],
        residual=residual,
    )


def _point(old: Record, state: Record, solver: Record, constant: float) -> Record:
    """`state` is the checkpoint's latest one, which has the layout of the running stage."""
    environment = record(
        "plain environment",
        layout=state | record("layout"),
        correlator=old["tensor"],
        density=old["metric"],
        accuracy=solver["accuracy"],
    )
    energy = float(old["energy"]) - constant
    return record(
        "point", environment=environment, tangent=old["tangent"], energy=energy, solver=solver
    )


def _quench(old: Record, state: Record) -> Record:
    time, step_size, steps, _, crawling = old["flow"]["counts"]
    # The point's energy has been reported, so its constant no longer matters.
    point = _point(old["flow"]["point"], state, _solver(old["flow"]["field"], [0, 0]), 0.0)
    flow = record(
        "flow",
        point=point,
        time=time,
        step_size=step_size,
        steps=steps,
        crawling=crawling,
        projection_error=None,
        energy_integral=0.0,
    )
    tables = {"history": old["history"], "trust": old["trust"]}
    initial = _state(old["initial"])
    return record("quench", initial=initial, flow=flow, halves=[], drive=None, **tables)


def _search(old: Record, state: Record, constant: float) -> Record:
    finished = [
        record("start", **start) | {"energy": start["energy"] - constant}
        for start in old["finished"]
    ]
    best, paused = None, []
    if old["best"] is not None:
        index = old["best"]["start"]
        best = record(
            "ending", index=index, state=_state(old["best"]), steps=finished[index]["steps"]
        )
        if finished[index]["status"] == "max-steps":  # the states of the others were not kept
            paused = [best]
    idle = {"law": None, "future": None, "counts": [1e-14, 0, 0, 0.0]}
    progress = record(
        "starts",
        finished=finished,
        best=best,
        paused=paused,
        index=len(finished),
        planning=old["descent"] is not None,
        descent=old["descent"] and _descent(old, state, constant),
        solver=_solver(idle, old["spent"]),
    )
    initial = _state(old["initial"])
    return record(
        "search", seed=old["seed"], history=old["history"], initial=initial, progress=progress
    )


def _descent(search: Record, state: Record, constant: float) -> Record:
    old, history = search["descent"], search["history"]
    of_this_start = history["start"] == len(search["finished"])
    while_narrower = history["width"] < search["place"][0]
    return record(
        "descent",
        point=_point(old["point"], state, _solver(old["field"], search["spent"]), constant),
        energy=old["energy"] - constant,
        earlier_steps=int((of_this_start & while_narrower).sum()),
        lowest_energy=old["record"][0] - constant,
        lowest_gradient=old["record"][1],
        memory=_memory(old),
        **{
            key: old[key]
            for key in ("gradient_norm", "tol", "step_size", "steps", "stalled", "idle")
        },
    )


def _memory(descent: Record) -> Record:
    """The keys that are present tell the method."""
    if "moves" in descent:
        products = torch.tensor(descent["products"], dtype=torch.float64, device="cpu")
        same = {key: descent[key] for key in ("moves", "changes", "order", "inverse_curvature")}
        return record("lbfgs", products=record("array", values=products), **same)
    if "optimizer" in descent:
        same = {key: descent[key] for key in ("parameter", "gradient")}
        return record("adam", moments=descent["optimizer"].get(0, {}), **same)
    return record("imaginary time", proposal=descent["proposal"], gradient=descent.get("gradient"))
