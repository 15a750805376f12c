"""The stored form of a state.

Version 1 holds a plain correlator, whose size gives its width. Version 2 adds `width` and `bond`,
and `site`, `lattice` and `purified` where they apply. Either may hold an `uncertainty`. Version 3
adds the `cuts` of a cell, whose correlator is flat, the `extent` of a finite system, and the
`symmetry`, `totals` and `sectors` of a state that keeps its charges, and the `bases` and the
`phase` of a state on the plane, whose `correlator` holds logarithms. A state is written in the
oldest version that holds it, so that earlier releases can read it.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchcps.formats.versions import CHECKPOINT_FORMAT, STATE_FORMAT, stamp
from torchcps.models.charges import Conserved
from torchcps.models.extent import Extent
from torchcps.models.frame import Frame
from torchcps.models.lattices import PLANE
from torchcps.models.layout import Layout, read_bond
from torchcps.models.sectors import Sectors, Space
from torchcps.models.sites import CUSTOM
from torchcps.models.system import read_lattice, read_site


@dataclass(frozen=True)
class StateRecord:
    """A correlator with its layout: a state without the machinery of a module.

    `uncertainty` is the error per √site of a state whose shape torchcps chose.
    """

    layout: Layout
    correlator: Tensor
    uncertainty: float | None = None
    bases: Tensor | None = None  # of the four sites in a cell of the plane
    phase: Tensor | None = None  # there, the weights of a block on the far boundary


def write_layout(layout: Layout) -> dict[str, Any]:
    frame = layout.frame
    sizes = {"width": layout.width, "stride": layout.stride, "bond": layout.bond}
    cuts: dict[str, Any] = {"cuts": list(layout.cuts)} if layout.is_cell else {}
    if sectors := layout.sectors:
        spaces = [[[*m, dim] for m, dim in space.as_dict().items()] for space in sectors.spaces]
        cuts |= {
            "symmetry": str(sectors.conserved),
            "totals": list(sectors.totals),
            "sectors": spaces,
        }
    return sizes | cuts | {"levels": frame.levels} | write_frame(frame)


def read_layout(record: dict[str, Any]) -> Layout:
    """From a layout's own record, or from that of a state of any version."""
    frame = read_frame(record, record["levels"])
    if cuts := record.get("cuts"):
        layout = Layout(1, 1, 1, frame).with_cuts([read_bond(cut) for cut in cuts])
        return (
            replace(layout, sectors=_read_sectors(record, frame)) if "sectors" in record else layout
        )
    if frame.lattice == PLANE:
        return Layout(record["width"], record["stride"], 1, frame)
    if record.get("version") == 1:
        width = round(math.log(max(record["correlator"].numel(), 1), frame.levels))
        return Layout.read(None, width, record["stride"], None, frame)
    return Layout.read(None, record["width"], record["stride"], record["bond"], frame).fused()


def _read_sectors(record: dict[str, Any], frame: Frame) -> Sectors:
    """Each entry of a cut is its sector, and then its dimension."""
    spaces = ({tuple(map(int, m)): read_bond(dim) for *m, dim in cut} for cut in record["sectors"])
    conserved = Conserved.named(record["symmetry"], frame)
    sectors = Sectors(conserved, tuple(record["totals"]), tuple(map(Space.of, spaces)))
    sizes = {len(sectors.totals) + 1, *(len(m) for space in sectors.spaces for m in space.sectors)}
    if sizes != {len(conserved.group.trivial)} or len(sectors.spaces) != len(record["cuts"]):
        raise KeyError("sectors that fit its symmetry")
    return sectors


def write_state(state: StateRecord) -> dict[str, Any]:
    record = write_layout(state.layout) | {"correlator": state.correlator.detach().cpu()}
    if state.uncertainty is not None:
        record["uncertainty"] = float(state.uncertainty)
    if state.bases is not None and state.phase is not None:
        plane = {"bases": state.bases.cpu(), "phase": state.phase.cpu()}
        return stamp(STATE_FORMAT, 3) | record | plane
    is_old = state.layout.is_plain and not record.keys() & {"site", "lattice", "purified"}
    if is_old:
        del record["width"], record["bond"]
    is_new = state.layout.is_cell or state.layout.is_finite or state.layout.system.is_fermionic
    return stamp(STATE_FORMAT, 1 if is_old else 3 if is_new else 2) | record


def read_state(record: dict[str, Any]) -> StateRecord:
    """A checkpoint gives its latest state."""
    if record["format"] == CHECKPOINT_FORMAT:
        record = record["state"]
    layout, uncertainty = read_layout(record), record.get("uncertainty")
    plane = (record["bases"], record["phase"]) if layout.frame.lattice == PLANE else ()
    return StateRecord(layout, record["correlator"], uncertainty, *plane)


def write_frame(frame: Frame) -> dict[str, Any]:
    """What a module's `state_dict` holds beside the correlator."""
    record: dict[str, Any] = {"basis": frame.basis, "twist": frame.twist}
    if site := frame.site:
        matrices = {name: torch.tensor(one, device="cpu") for name, one in site.matrices.items()}
        record["site"] = matrices if site.name == CUSTOM else site.name
    if frame.lattice:
        record["lattice"] = str(frame.lattice)
    if frame.is_purified:
        record["purified"] = True
    if extent := frame.extent:
        points = [list(point) for point in extent.points]
        record["extent"] = {
            "order": list(extent.order),
            "periodic": extent.periodic,
            "points": points,
        }
    return record


def read_frame(record: dict[str, Any], levels: int) -> Frame:
    site, lattice = read_site(record.get("site"), {}), read_lattice(record.get("lattice"), {})
    extent = _read_extent(record["extent"]) if "extent" in record else None
    is_purified = "purified" in record
    return Frame(levels, record["basis"], record["twist"], site, lattice, is_purified, extent)


def _read_extent(record: dict[str, Any]) -> Extent:
    order, points = tuple(record["order"]), tuple(map(tuple, record["points"]))
    if sorted(order) != list(range(len(order))) or len(points) not in (0, len(order)):
        raise KeyError("a whole order of its sites")
    return Extent(order, bool(record["periodic"]), points)
