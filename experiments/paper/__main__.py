"""python -m experiments.paper [--quick] [--out DIR] [figure ...]"""

import argparse
import json
import time
import warnings
from pathlib import Path

from experiments.paper import claims, ground, quenches
from torchcps import plots
from torchcps.formats.results import plain

FIGURES = {
    figure.__name__: figure for module in (ground, quenches, claims) for figure in module.FIGURES
}


def main(arguments=None):
    parser = argparse.ArgumentParser(
        description="Redraw the paper's figures. Each gives a picture and its numbers as JSON."
    )
    parser.add_argument(
        "figures", nargs="*", metavar="figure", help=f"some of: {', '.join(FIGURES)}"
    )
    parser.add_argument(
        "--quick", action="store_true", help="tiny sizes, to see that everything runs"
    )
    parser.add_argument("--out", type=Path, default=Path("logs", "paper"))
    options = parser.parse_args(arguments)
    if unknown := set(options.figures) - set(FIGURES):
        parser.error(f"unknown figure: {', '.join(unknown)}")
    options.out.mkdir(parents=True, exist_ok=True)
    for name in options.figures or FIGURES:
        start = time.perf_counter()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="tenpy")
            figure, numbers = FIGURES[name](options.quick)
        plots.save(figure, options.out / f"{name}.png", FIGURES[name].__doc__.partition("\n")[0])
        (options.out / f"{name}.json").write_text(json.dumps(plain(numbers), indent=1))
        print(f"{name}: {time.perf_counter() - start:.1f} s", flush=True)


if __name__ == "__main__":
    main()
