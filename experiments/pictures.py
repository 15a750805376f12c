"""Redraw the pictures of the manual by their code: python -m experiments.pictures [page]"""

import contextlib
import re
import shutil
import sys
import tempfile
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch

DOCS = Path(__file__).resolve().parents[1] / "docs"
SITES = 8
SHAPES = {
    "width 1, bond χ:\nan MPS": (1, 1, True),
    "width 3, stride 1,\nbond 1": (3, 1, False),
    "width 4, stride 2\n(overlap 2), bond χ": (4, 2, True),
}


def draw_shape(ax, width, stride, has_bond):
    """Sites below, and a tensor for each plaquette above them."""
    ax.plot(range(SITES), [0] * SITES, "o", color="black", zorder=3)
    firsts = range(0, SITES - width + 1, stride)
    centres = [first + (width - 1) / 2 for first in firsts]
    if has_bond:
        ax.plot([centres[0] - 0.7, centres[-1] + 0.7], [1, 1], color="tab:red", linewidth=3)
    for n, (first, centre) in enumerate(zip(firsts, centres, strict=True)):
        color = "tab:blue" if n == len(centres) // 2 else "silver"
        for site in range(first, first + width):
            ax.plot([site, centre], [0, 1], color=color, zorder=1 + (color != "silver"))
        ax.add_patch(
            FancyBboxPatch((centre - 0.2, 0.88), 0.4, 0.24, "round,pad=0.04", color=color, zorder=4)
        )
    ax.set(xlim=(-0.8, SITES - 0.2), ylim=(-0.25, 1.3))
    ax.axis("off")


def draw_shapes():
    figure = Figure(figsize=(10, 2.2), layout="constrained")
    for ax, (title, shape) in zip(figure.subplots(1, 3), SHAPES.items(), strict=True):
        draw_shape(ax, *shape)
        ax.set_title(title, fontsize="medium")
    figure.supxlabel(
        "dots: sites      boxes: the tensor of each plaquette      red: the bond", fontsize="small"
    )
    figure.savefig("shapes.png")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        draw_shapes()
        for page in sorted(DOCS.glob("[th]*/*.md")):
            if page.stem in (sys.argv[1:] or [page.stem]):
                text = page.read_text(encoding="utf-8")
                if "savefig" in text:
                    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
        for picture in Path().glob("*.png"):
            shutil.copy(picture, DOCS / "images")
