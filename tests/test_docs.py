"""The Python in the README and in docs/ runs, and gives what the text says."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pytest

import torchcps as tc
from tests.helpers import distance
from torchcps.cli.main import COMMANDS, build_parser
from torchcps.cli.parsing import join_dashed_values
from torchcps.models.named import MODELS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
QUICK = ("README.md", "operators.md", "overview.md", "ground-state.md", "shapes.md", "thermal.md")

matplotlib.use("agg")


def blocks(page, language):
    return re.findall(
        rf"```{language}(?: title.*?)?\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL
    )


def name_of(page):
    return f"{page.parent.name}/{page.name}" if page.name == "plane.md" else page.name


def exact_susceptibility(h, step=1e-3):
    below, at, above = (tc.exact_energy(f"ising(h={h + n * step})") for n in (-1, 0, 1))
    return (below - 2 * at + above) / step**2


CHECKS = {
    "README.md": lambda v: distance(v["path"]["rate"], [0, 0.2197981, 0.3821225]) < 1e-4,
    "index.md": lambda v: 0 < v["found"].energy + 1.401484039 < v["found"].energy_error,
    "operators.md": lambda v: distance(v["energy"], 1) < 1e-14,
    "overview.md": lambda v: distance(v["neighbours"], v["correlations"][1]) < 0.01,
    "gradients.md": lambda v: (
        distance(v["couplings"], [1.2, 0.8]) < 1e-4
        and distance(v["susceptibility"], exact_susceptibility(0.5)) < 1e-5
    ),
    "long-runs.md": lambda v: v["module"].done and len(v["path"]["X"]) == 11,
    "scans.md": lambda v: (
        abs(v["fit"].central_charge - 0.5008) < 1e-4
        and (
            np.abs(v["order"] - np.maximum(0, 1 - v["fields"] ** 2) ** (1 / 8)) < v["errors"]
        ).all()
    ),
    "ground-state.md": lambda v: distance(v["found"].energy, -1.67192622) < 2e-8,
    "shapes.md": lambda v: abs(v["mps"].energy - v["shared"].energy) < 1e-7,
    "quench.md": lambda v: (
        distance(v["path"]["rate"], tc.exact_rate("ising(h=1.5)", "ising(h=0.1)", v["times"]))
        < 1e-3
        and distance(v["far"]["X"][5::5], v["ring_of_20"]) < 1e-3
    ),
    "hubbard.md": lambda v: (
        0 < v["found"].energy + 0.5737294 < v["found"].energy_error
        and distance(v["doped"].state.expect("N"), 7 / 8) < 1e-6
    ),
    "cylinder.md": lambda v: abs(v["limit"].energy + 0.683282) < v["limit"].error + 2e-6,
    "pulser.md": lambda v: (
        distance(v["occupations"], v["path"]["n"][-1]) < 0.01
        and np.flatnonzero(v["occupations"] > 0.5).tolist() == [0, 2, 6, 8]
    ),
    "disorder.md": lambda v: len(v["points"]) == 20 and v["strong"][-1] > v["weak"][-1] + 0.3,
    "tutorials/plane.md": lambda v: (
        distance(v["path"]["X"], [0.9227, 0.7210, 0.4691, 0.2476]) < 1e-3
    ),
    "how-to/plane.md": lambda v: 0.25 < v["h"].grad < 0.3 and v["rows"].shape == (2, 7),
    "from-tenpy.md": lambda v: (
        distance([v["energy"], v["gap"], v["entropy"].item()], [v["E"], v["E1"] - v["E"], v["S"]])
        < 1e-4
        and distance(v["pairs"], v["C"]) < 1e-4
        and distance(v["profile"], v["Sz"]) < 1e-3
        and distance(v["doped"].total_energy, v["E6"]) < 1e-4
        and distance(v["mine"].expect("Sz*Sz[1]", 0), v["C"][0, 1]) < 1e-8
    ),
    "lattices.md": lambda v: distance(v["density"], 1) < 1e-6 and v["state"].lattice == "square(5)",
    "spectra.md": lambda v: not v["spectrum"].in_continuum.any() and v["table"].shape == (13, 161),
    "thermal.md": lambda v: abs(v["cooled"]["susceptibility(Sz)"].max() - 0.146926) < 1e-4,
    "ramp.md": lambda v: (
        max(v["excess"]["9 knots"]) < 0.9 * min(v["excess"]["best linear"])
        and all(distance(*pair) < 1e-3 for pair in v["excess"].values())
    ),
    "learning.md": lambda v: (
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
    "finite.md": lambda v: v["levels"].converged and distance(v["profile"].sum(), 0) < 1e-2,
    "pulse.md": lambda v: v["orders"]["7 knots"] > v["orders"]["best linear"] + 0.05,
}


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:::lightning", "ignore:::tenpy")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=name_of(page), marks=[pytest.mark.slow] * (page.name not in QUICK))
        for page in PAGES
        if blocks(page, "python")
    ],
)
def test_the_code_of_a_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = {}
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), values)
    assert CHECKS[name_of(page)](values)


@pytest.mark.slow
def test_the_settings_file_runs(result):
    Path("quench.yaml").write_text(blocks(ROOT / "docs/reference/files.md", "yaml")[0])
    path = result("run", "quench.yaml")
    assert np.allclose(path["rate"], path["exact_rate"], atol=3e-3) and list(
        path["observables"]
    ) == ["X", "ZZ"]


@pytest.mark.slow
def test_the_first_commands_run_without_a_warning(command):
    text = (ROOT / "docs/reference/files.md").read_text(encoding="utf-8")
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
            if re.search("(^|/)(python|commands)/", target):  # the build makes and checks these
                continue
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


def test_each_named_model_has_an_entry_with_its_arguments():
    text = (ROOT / "docs/reference/models.md").read_text(encoding="utf-8")
    for name, model in MODELS.items():
        defaults = [f"{key}={value}" for key, value in model.defaults.items()]
        assert f"## {name}\n\n`{name}({', '.join([*model.required, *defaults])})`\n\n$$" in text


@pytest.mark.slow
def test_the_site_has_every_entry_and_asks_no_other_host(tmp_path):
    """It needs the docs extra."""
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "-d", tmp_path], cwd=ROOT, check=True)
    text = "".join(page.read_text(encoding="utf-8") for page in tmp_path.rglob("*.html"))
    assert all(f'id="torchcps.{name}"' in text for name in tc.__all__)
    assert all(f'id="torchcps-{name}"' in text for name in COMMANDS)
    assert "<math" in text and not re.search(
        r'arithmatex">\\|(src=|<link [^>]*href=)"https?:', text
    )
