"""The manual's code blocks run, each page from top to bottom, and its links lead somewhere."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
from harness import slow_but_for
from matplotlib import pyplot as plt

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


WITH_CODE = [page for page in PAGES if blocks(page)]


@pytest.mark.parametrize("page", slow_but_for(PAGES[0], WITH_CODE), ids=lambda page: page.name)
def test_code_blocks(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    scope = {"__name__": "__main__"}
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), scope)
    plt.close("all")
    assert "oas" in scope
    if page.name == "README.md":
        check_output(page.read_text("utf-8"), capsys.readouterr().out)
    if page.name == "tutorial.md":
        check_tutorial(**scope)
    if page.name == "recipes.md":
        check_recipes(**scope)
        check_more_recipes(**scope)
        check_latent_classes(**scope)
        check_growth_curves(**scope)
        (loading,) = (block for block in blocks(page) if "from_netcdf" in block)
        printed = subprocess.check_output([sys.executable, "-c", loading])
        assert printed.decode().strip().endswith(str(scope["belongs"].values))


def check_output(page, printed):
    """The draws depend on the machine, so only the first number of a line is held, and loosely."""
    for name in ("0", "flipper_length_mm", "y_n_clusters", "y_deviance"):
        shown, found = (re.search(rf"^{name} +([\d.]+)", x, re.MULTILINE) for x in (page, printed))
        assert float(shown[1]) == pytest.approx(float(found[1]), rel=0.03)
    assert re.search(r"^3 groups of 344 rows", printed, re.MULTILINE)


def check_tutorial(groups, penguins, male, **_):
    """Its text says that the groups are the species, and that none is mostly male."""
    assert len(groups) == 3
    assert penguins.groupby("group")["species"].value_counts().nlargest(3).sum() > 0.97 * 344
    low, high = male.quantile([0.025, 0.975], ["chain", "draw"])
    assert ((low < 0.5) & (high > 0.5)).all()


def check_recipes(
    penguins,
    found,
    estimate,
    error,
    difference,
    bands,
    exceeds,
    labelled,
    chances,
    below_ten,
    survive_five,
    **_,
):
    assert found.max(axis=1).sum() > 0.95 * len(penguins)
    assert abs(estimate - penguins.query("sex == 'female'")["body_mass_g"].mean()) < error < 60
    assert 0 < difference[0] < 650 < difference[1]
    assert bands.mean(["chain", "draw"]).values[[0, 2], 1] == pytest.approx(4, abs=0.2)
    assert exceeds.mean() == pytest.approx(0.5, abs=0.15)
    assert (labelled == penguins["species"]).mean() > 0.95
    assert chances.sum() == pytest.approx(1) and chances[2] < 0.05
    assert below_ten == pytest.approx(196 / 337, abs=0.02)
    assert survive_five == pytest.approx(0.485, abs=0.08)


def check_more_recipes(penguins, oddest, belongs, synthetic, shares, people, undetected, **_):
    assert 58.0 in oddest["bill_length_mm"].values  # the Chinstrap with a Gentoo's bill
    assert belongs[0] != belongs[1]
    masses = (table.groupby("species")["body_mass_g"].mean() for table in (synthetic, penguins))
    assert next(masses).values == pytest.approx(next(masses).values, rel=0.04)
    gentoo = (penguins["species"] == "Gentoo").groupby(penguins["island"]).mean()
    assert shares[1].values == pytest.approx(gentoo[shares.index].values, abs=0.04)
    assert people.nunique() == 2 and ((people - people.index) % 2).nunique() == 1
    assert undetected == pytest.approx(0.244, abs=0.075)  # three standard errors


def check_growth_curves(rises, died, **_):
    level, rising = rises.argsort().values
    assert abs(rises[level]) < 0.07 and died[level] < 0.25
    assert 0.18 < rises[rising] < 0.3 and died[rising] > 0.55


def check_latent_classes(classes, most, least, more_school, **_):
    shares = classes.posterior["weight"].mean(["chain", "draw"])
    assert len(classes) == 4 and set(classes.importance.index[-3:]) == {
        "abhlth",
        "abrape",
        "abdefect",
    }
    assert shares.sel(cluster=[most, least]).values == pytest.approx([0.34, 0.11], abs=0.03)
    assert more_school.median() == pytest.approx(2.8, abs=0.3)


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
def test_what_a_block_prints_is_shown(page):
    pattern = r"^```python\n(.*?)^```\n(```text\n[^`])?"
    for code, output in re.findall(pattern, page.read_text("utf-8"), re.DOTALL | re.MULTILINE):
        assert ("print(" in code) == bool(output), code


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda page: page.name)
def test_links(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target
