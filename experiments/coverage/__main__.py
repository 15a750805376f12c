"""The command line of the benchmark, and what it prints."""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from experiments.coverage import cases, charges, finite
from experiments.coverage.cases import CHARGED_FROM, FINITE_FROM, kind_of
from experiments.coverage.scores import score, summary, warm_up
from experiments.timing import report

KINDS = [*cases.KINDS, *finite.KINDS, *charges.KINDS]


def parse(words):
    parser = argparse.ArgumentParser(
        prog="python -m experiments.coverage",
        description="Error bars against exact answers, on random chains and finite systems.",
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cases", type=int, default=210, help="on infinite chains")
    parser.add_argument("--finite", type=int, default=120, help="cases on finite systems")
    parser.add_argument("--charged", type=int, default=160, help="cases with conserved charges")
    parser.add_argument("--kinds", default=",".join(KINDS), help="keep these of: %(default)s")
    parser.add_argument("--only", type=int, metavar="INDEX", help="one case, in full, not saved")
    parser.add_argument("--budget", type=float, default=8, help="of each call")
    parser.add_argument("--workers", type=int, default=1)
    options = parser.parse_args(words)
    kinds = options.kinds.split(",")
    if unknown := set(kinds) - set(KINDS):
        parser.error(f"unknown kinds: {', '.join(sorted(unknown))}")
    if min(options.seed, options.only or 0) < 0 or min(options.budget, options.workers) <= 0:
        parser.error("--seed and --only must be 0 or more, and --budget and --workers positive")
    indices = [
        *range(min(options.cases, FINITE_FROM)),
        *range(FINITE_FROM, FINITE_FROM + min(options.finite, FINITE_FROM)),
        *range(CHARGED_FROM, CHARGED_FROM + options.charged),
    ]
    kept = [index for index in indices if kind_of(index) in kinds]
    options.indices = kept if options.only is None else [options.only]
    if not options.indices:
        parser.error("no case is left to run")
    return options


def scores(options):
    one = partial(score, options.seed, options.budget)
    if options.workers == 1:
        warm_up()
        yield from map(one, options.indices)
        return
    context = multiprocessing.get_context("spawn")  # torch's threads do not survive a fork
    with ProcessPoolExecutor(options.workers, context, warm_up) as pool:
        yield from pool.map(one, options.indices)


def show(row, in_full):
    verdict = "covered" if row["covered"] else "SILENT MISS" if row["silent miss"] else "MISSED"
    lines = [
        f"{row['index']:3} {row['kind']:11} {row['family']:24} {verdict:11} "
        f"error/bar {row['error / bar']:<8.2g} {'warned' if row['warned'] else 'quiet':6} "
        f"{row['seconds']:5.1f} s",
        row["code"],
    ]
    for name, entry in row["numbers"].items():
        if in_full or entry["error / bar"] > 1:
            lines.append("# {}: {value:.12g} ± {bar:.2g}, exact {exact:.12g}".format(name, **entry))
    if row["exception"]:
        lines.append(f"# {row['exception']}")
    if in_full:
        lines += [f"# warning: {message}" for message in row["warnings"]]
    print("\n    ".join(lines), flush=True)


def show_summaries(summaries):
    print(" " * 11, *summaries["all"], sep="  ")
    for name, totals in summaries.items():
        cells = (
            f"{value:{len(key)}{'d' if isinstance(value, int) else '.3g'}}"
            for key, value in totals.items()
        )
        print(f"{name:11}", *cells, sep="  ")


def main(words=None):
    options, rows = parse(words), []
    print("import torch, torchcps as tc  # before pasting the line of a case")
    for row in scores(options):
        show(row, in_full=options.only is not None)
        rows.append(row)
    if options.only is not None:
        return
    groups = {kind: [row for row in rows if row["kind"] == kind] for kind in KINDS}
    groups |= {
        "special": [
            row for row in rows if row["family"] != "generic" and row["index"] < FINITE_FROM
        ],
        "all": rows,
    }
    summaries = {name: summary(group) for name, group in groups.items() if group}
    show_summaries(summaries)
    results = {"seed": options.seed, "budget": options.budget, "summary": summaries, "cases": rows}
    report(f"coverage-{options.seed}", results)


if __name__ == "__main__":
    main()
