"""The Python in the README and in docs/ runs, and gives what the text says."""

import re
import shlex
from pathlib import Path

import matplotlib
import numpy as np
import pytest

import torchcps as tc
from tests.helpers import distance
from torchcps.cli.main import build_parser
from torchcps.cli.parsing import join_dashed_values

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SLOW = ("atom-array.md", "finite.md", "symmetries.md", "fermions.md")

matplotlib.use("agg")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def exact_susceptibility(h, step=1e-3):
    below, at, above = (tc.exact_energy(f"ising(h={h + n * step})") for n in (-1, 0, 1))
    return (below - 2 * at + above) / step**2


CHECKS = {
    "README.md": lambda v: (
        v["found"].converged and distance(v["path"]["rate"], [0, 0.2197981, 0.3821225]) < 1e-4
    ),
    "operators.md": lambda v: distance(v["energy"], 1) < 1e-14,
    "python.md": lambda v: distance(v["neighbours"], v["correlations"][1]) < 0.01,
    "gradients.md": lambda v: (
        distance(v["couplings"], [1.2, 0.8]) < 1e-4
        and distance(v["susceptibility"], exact_susceptibility(0.5)) < 1e-5
    ),
    "long-runs.md": lambda v: v["module"].done and len(v["path"]["X"]) == 11,
    "studies.md": lambda v: (
        abs(v["fit"].central_charge - 0.5008) < 1e-4 and len(v["points"]) == 4 and v["psi"].L == 6
    ),
    "first-steps.md": lambda v: (
        distance(v["path"]["rate"], tc.exact_rate("ising(h=1.5)", "ising(h=0.1)", v["times"]))
        < 1e-3
        and abs(v["mps"].energy - v["shared"].energy) < 1e-7
    ),
    "phase-diagram.md": lambda v: (
        np.abs(v["order"] - np.maximum(0, 1 - v["fields"] ** 2) ** (1 / 8)) < v["errors"]
    ).all(),
    "lattices.md": lambda v: distance(v["density"], 1) < 1e-6 and v["state"].lattice == "square(5)",
    "rydberg-sweep.md": lambda v: v["peak"] > 20 * v["centre"] and v["shots"].shape == (1000, 8, 5),
    "spectrum.md": lambda v: not v["spectrum"].in_continuum.any() and v["table"].shape == (13, 161),
    "temperature.md": lambda v: abs(v["cooled"]["susceptibility(Sz)"].max() - 0.146926) < 1e-4,
    "pulse-design.md": lambda v: (
        max(v["excess"]["9 knots"]) < 0.9 * min(v["excess"]["best linear"])
        and all(distance(*pair) < 1e-3 for pair in v["excess"].values())
    ),
    "learning-a-hamiltonian.md": lambda v: (
        distance(v["found"], v["truth"]) < 0.01
        and v["misfit"] < 0.005
        and len(list(Path("logs/fit/version_0").glob("events.*"))) == 2
    ),
    "symmetries.md": lambda v: (
        abs(v["limit"].energy - 0.25 + np.log(2)) < v["limit"].error
        and distance(v["kinks"].energies, [[1], [3]]) < 1e-3
    ),
    "fermions.md": lambda v: (
        distance(v["occupied"][4], 0.5) < 1e-3 and abs(v["holes"].gap - 0.7) < 1e-3
    ),
    "finite.md": lambda v: (
        v["levels"].converged
        and v["average"]["seeds"] == 10
        and distance(v["occupations"], v["sweep"]["profile((1+Z)/2)"][-1]) < 1e-4
    ),
    "atom-array.md": lambda v: v["orders"]["7 knots"] > v["orders"]["best linear"] + 0.05,
    "long-range-quench.md": lambda v: distance(v["path"]["X"][5::5], v["ring_of_20"]) < 1e-3,
}


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:::lightning", "ignore:::tenpy")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in SLOW))
        for page in PAGES
        if blocks(page, "python")
    ],
)
def test_the_code_of_a_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = {}
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), values)
    assert CHECKS[page.name](values)


def test_the_settings_file_runs(result):
    Path("quench.yaml").write_text(blocks(ROOT / "docs/commands.md", "yaml")[0])
    path = result("run", "quench.yaml")
    assert np.allclose(path["rate"], path["exact_rate"], atol=3e-3) and list(
        path["observables"]
    ) == ["X", "ZZ"]


def test_the_first_commands_run_without_a_warning(command):
    text = (ROOT / "docs/commands.md").read_text(encoding="utf-8")
    for line in re.findall(r"^ +torchcps (.*)", text, re.MULTILINE):
        code, out, err = command(*shlex.split(line))
        assert code == 0 and ("compare" in line or "warning" not in out + err), line


def test_the_commands_shown_exist_and_the_links_lead_somewhere():
    shown = 0
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        for line in re.findall(r"(?:^ +(?:srun )?|bin/)torchcps (.*)", text, re.MULTILINE):
            shown += bool(
                build_parser().parse_args(join_dashed_values(shlex.split(line, comments=True)))
            )
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
            linked = page.parent / target if target else page
            assert linked.exists(), f"{page.name}: {target}"
            headings = (
                re.findall("^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
                if anchor
                else []
            )
            assert not anchor or anchor in [
                re.sub(r"[^\w -]", "", line.lower()).replace(" ", "-") for line in headings
            ]
    assert shown > 10
