"""Sending settings or a run folder to the code for its command. Torch is imported only once there is work for it."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from torchcps.errors import ConvergenceError, InputError
from torchcps.runs.options import PLACEMENT
from torchcps.runs.settings import Settings, changed

SINGLE = ("ground", "quench")


def run_settings(settings: Settings, again: bool = False) -> dict[str, Any]:
    """Run a command in a run folder, and return its JSON object."""
    if settings["command"] in SINGLE:
        from torchcps.runs.single import start

        return start(settings)
    if settings["command"] == "compare":
        from torchcps.runs.compare import compare

        return compare(settings, again)
    from torchcps.runs.scan import run_in_folder

    return (
        run_in_folder(settings, settings["vary"], lambda _: {})
        if settings["command"] == "scan"
        else _run_ladder(settings)
    )


def _run_ladder(settings: Settings) -> dict[str, Any]:
    from torchcps.analysis.exact import exact_energy
    from torchcps.analysis.scaling import fit_ladder, read_ladder
    from torchcps.runs.jobs import hamiltonians
    from torchcps.runs.scan import run_in_folder

    name = "overlap" if settings["overlaps"] else "width"
    sizes = read_ladder(settings[name + "s"])

    def summarise(points: list[dict[str, Any]]) -> dict[str, Any]:
        for point in points:
            if point["error"]:
                kind = InputError if point["error"].startswith("InputError") else ConvergenceError
                raise kind(
                    f"The ladder failed at {name} {point[name]}, and its other points are kept: {point['error']}"
                )
        columns = [
            [float("inf") if p[key] is None else p[key] for p in points]
            for key in ("energy", "entropy", "correlation_length")
        ]
        fit = fit_ladder(
            sizes, columns[0], columns[1], columns[2], all(point["converged"] for point in points)
        )
        return asdict(fit) | {"exact_energy": exact_energy(hamiltonians(settings)["model"])}

    return run_in_folder(settings, {name: sizes}, summarise)


def resume_folder(path: Path, changes: dict[str, Any]) -> dict[str, Any]:
    from torchcps.formats.files import CHECKPOINT_NAME
    from torchcps.runs import edits, single

    path = _folder_of(path)
    if (
        path / CHECKPOINT_NAME
    ).exists():  # only a search or a quench has one, and it can take gigabytes to read
        return single.resume(path, changes)
    if used := edits.recorded(path):
        free = PLACEMENT if used["command"] == "compare" else edits.FREE_IN_A_GRID
        settings = edits.with_edits(path, used, free)
    else:
        settings = single.stored_settings(path)[0]
    if settings["command"] in SINGLE:
        return single.resume(path, changes)
    if settings["command"] == "compare" and (result := _stored_result(path)):
        return result
    return run_settings(changed(settings, changes | {"out": path}), again=True)


def draw_folder(path: Path, picture: Path | None) -> Path:
    from torchcps.analysis import plots
    from torchcps.runs import edits, folder, single

    path = _folder_of(path)
    picture = picture or path / folder.PICTURE
    if picture.suffix not in (".png", ".pdf", ".svg"):
        raise InputError(f"A picture is a .png, .pdf or .svg file, not '{picture}'.")
    used = edits.recorded(path)  # an edited settings.yaml must not give the picture its title
    settings, record = (used, None) if used else single.stored_settings(path)
    if record is not None:
        single.draw(picture, settings, single.restore(path, settings | {"device": "cpu"}, record))
    elif result := _stored_result(path):
        if settings["command"] in SINGLE:
            raise InputError(f"{path} has lost its checkpoint, from which the picture is drawn.")
        plots.save(plots.of_result(result), picture, settings["model"])
    else:
        raise InputError(f"{path} has nothing to draw yet.")
    return picture


def _folder_of(path: Path) -> Path:
    return path.parent if path.name == "last.ckpt" and path.is_file() else path


def _stored_result(path: Path) -> dict[str, Any] | None:
    from torchcps.runs.folder import RESULT, RESULT_VERSION

    if not (path / RESULT).exists():
        return None
    try:
        result = json.loads((path / RESULT).read_text())
        newer = result["version"] > RESULT_VERSION
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{path / RESULT} is truncated or damaged. Delete it, and 'torchcps resume' writes it again."
        ) from None
    if newer:
        raise InputError(f"{path / RESULT} comes from a newer torchcps. Upgrade torchcps.")
    return result
