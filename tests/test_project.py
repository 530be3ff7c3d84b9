"""The docs, the examples, the layout and the public face."""

import ast
import inspect
import pydoc
import re
import runpy
import sys
from pathlib import Path

import pytest

import pymc_acss as pm_acss
from docs import refresh

ROOT = Path(__file__).parents[1]

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (pm_acss, pm_acss.stats)
    for name in module.__all__
}
FUNCTIONS = [name for name, thing in PUBLIC.items() if inspect.isfunction(thing)]
STATISTICS = sorted(set(pm_acss.stats.__all__) - {"Sample", "Statistic", "statistic"})


@pytest.mark.parametrize("page", refresh.pages(), ids=lambda page: page.name)
def test_a_page_shows_what_its_code_prints(page):
    found = refresh.differences(page, refresh.run(page))
    assert not found, "\n".join([*found, "`python -m docs.refresh PAGE` rewrites the outputs."])


def test_the_notebook_is_the_tutorial():
    is_current = refresh.NOTEBOOK.read_text("utf-8") == refresh.notebook(refresh.TUTORIAL)
    assert is_current, "Edit docs/tutorial.md, then run `python -m docs.refresh docs/tutorial.md`."


def text(content):
    return f"\n```text\n{content}\n```\n"


def expect(pattern):
    return f"\n<!-- expect\n{pattern}\n-->\n"


def page_with(folder, below):
    """A page whose code prints "p = 0.25" and then "fits"."""
    page = folder / "page.md"
    code = "```python\nprint('p =', 1 / 4)\nprint('fits')\n```\n"
    page.write_text(f"Before.\n\n{code}{below}\nAfter.\n", "utf-8")
    return page


@pytest.mark.parametrize(
    ("below", "is_true"),
    [
        (text("p = 0.25\nfits"), True),
        (text("p = ...\nfits"), True),
        (expect("p = ... fits") + text("p = 0.31\nfits"), True),
        ("", False),
        (text("p = 0.26\nfits"), False),
        (text("p = 0.25"), False),
        (text("p = 0.25\nfits\nwell"), False),
        (text("p = ...\nfails"), False),
        (expect("p = ... fails") + text("p = 0.25\nfails"), False),
        (expect("p = ... fits") + text("p = 0.25\nfails"), False),
        (text("p = 0.25\nfits") + "\n![Never drawn](plot.png)\n", False),
    ],
)
def test_a_page_that_shows_something_else_is_caught(below, is_true, tmp_path):
    page = page_with(tmp_path, below)
    assert bool(refresh.differences(page, refresh.run(page))) != is_true


@pytest.mark.parametrize(
    ("before", "after", "left"),
    [
        ("", text("p = 0.25\nfits"), 0),
        (text("p = 0.5\nfits"), text("p = 0.25\nfits"), 0),
        (text("p = ..."), text("p = ..."), 0),
        (expect("p = ...") + text("p = 0.5"), expect("p = ...") + text("p = 0.25\nfits"), 0),
        (expect("... fails"), expect("... fails") + text("p = 0.25\nfits"), 1),
    ],
)
def test_a_refresh_rewrites_outputs_and_nothing_else(before, after, left, tmp_path):
    wanted = page_with(tmp_path, after).read_text("utf-8")
    page = page_with(tmp_path, before)
    assert len(refresh.refresh(page)) == left
    assert page.read_text("utf-8") == wanted


@pytest.mark.filterwarnings("ignore::pymc_acss.AcssWarning")
@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("quickstart.py", "aCSS test: p = 0.001"),
        ("logistic_independence.py", "aCSS test: p = "),
        ("behrens_fisher.py", "aCSS test: p = "),
        ("spatial_process.py", "aCSS test: p = "),
        ("multivariate_t.py", "aCSS test: p = "),
        (
            "validation/reproduce_paper.py --quick logistic spatial t behrens-fisher figure-1",
            "| css |",
        ),
        ("validation/support_table.py --quick", "| Normal regression | RowSweep |"),
        ("validation/hierarchies.py --quick", "| normal | centred | 2 |"),
        ("validation/exactness.py --quick", "| Broken: the posterior mean |"),
        ("validation/fixed_truth.py --quick figure-1 t mixture one-knot", "| one-knot | 0.75 |"),
        ("validation/posterior_study.py --quick", "| 50 Poisson cells of 4 | forward |"),
        ("validation/latent_study.py --quick", "| Poisson | an omitted covariate |"),
        ("validation/gallery.py --quick", "| Linear regression | a curve |"),
        ("validation/findings_study.py --quick", "| normal | nonlinearity and outliers |"),
        ("validation/time_and_place.py --quick named", "| The same, reach 0.3 |"),
        ("validation/impact_study.py --quick coverage shifts", "| normal | omitted covariate |"),
        ("validation/real_data.py --quick", "| `MASS/newcomb` | normal | 0.001 | outliers"),
        ("validation/seed_study.py --quick", "| normal |"),
        ("validation/noise_study.py --quick logistic", "| logistic | 20 | 1 |"),
        ("validation/inference_study.py --quick", "| two true nulls"),
        ("benchmarks/benchmark.py --quick peers", "| Weibull |"),
    ],
)
def test_an_example_runs(command, expected, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT)  # as `python -m` does in a checkout
    monkeypatch.setattr(sys, "argv", command.split())
    runpy.run_path(str(ROOT / "examples" / sys.argv[0]), run_name="__main__")
    assert expected in capsys.readouterr().out


def test_imports_point_up_the_documented_layout():
    layers = re.findall(
        r"^  (\w+)(?:\.py|/) ", (ROOT / "docs/contributing.md").read_text("utf-8"), re.MULTILINE
    )
    package = ROOT / "pymc_acss"
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        own = layers.index(path.relative_to(package).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("pymc_acss."):
                assert layers.index(node.module.split(".")[1]) <= own, (path, node.module)


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"::: pymc_acss\.(\w+)", (ROOT / "docs/api.md").read_text("utf-8")))
    assert listed == set(pm_acss.__all__)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_public_function_has_an_example(name):
    assert re.search(r"^Examples\n-+\n.*>>> ", inspect.getdoc(PUBLIC[name]), re.M | re.S)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_public_function_shows_its_options(name):
    parameters = inspect.signature(PUBLIC[name]).parameters.values()
    assert [one.name for one in parameters if one.kind is one.VAR_KEYWORD] == []


@pytest.mark.parametrize("name", STATISTICS)
def test_a_built_in_statistic_has_its_own_help(name):
    statistic = getattr(pm_acss.stats, name)
    others = [getattr(pm_acss.stats, other) for other in pm_acss.stats.__all__ if other != name]
    assert statistic.__doc__ not in [None, "", *(other.__doc__ for other in others)]
    summary = inspect.getdoc(statistic).splitlines()[0]
    assert summary in pydoc.render_doc(statistic)
