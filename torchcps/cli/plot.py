"""Draw a run's picture again, also while it runs or after it was stopped.

torchcps plot logs/quench-20260101-120000 --out rate.pdf
"""

import argparse
from pathlib import Path

from torchcps.cli.printing import Result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the run folder")
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="a .png, .pdf or .svg file (default: DIR/plot.png)"
    )


def execute(arguments: argparse.Namespace) -> Result:
    from torchcps.runs.draw import draw_folder  # it imports torch

    picture = draw_folder(arguments.folder, arguments.out)
    return {"command": "plot", "picture": str(picture)}


def summary(result: Result) -> str:
    return f"Picture: {result['picture']}"


def cautions(result: Result) -> list[str]:
    return []
