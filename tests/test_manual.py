"""Every code block and notebook runs, and every link leads somewhere."""

import doctest
import re

import nbclient
import nbformat
import pytest
from helpers import ROOT, run, slow, thorough

import trasm_jax

NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


FITTING = ROOT / "docs" / "fitting.md"
WITH_CODE = [page for page in PAGES[1:] if python_blocks(page) and page != FITTING]


@pytest.mark.parametrize(
    "page", [PAGES[0], *thorough(*WITH_CODE), *slow(FITTING)], ids=lambda page: page.name
)
def test_the_code_of_a_page_prints_what_it_says(page, capsys):
    """A comment after a `print` is its output."""
    code = "\n".join(python_blocks(page))
    exec(compile(code, str(page), "exec"), {})
    printed = capsys.readouterr().out.splitlines()
    promised = re.findall(r"print\(.*\)  # (.*)", code)
    assert promised and set(promised) <= set(printed), printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_scripts_exist(page):
    text = page.read_text()
    paths = [page.parent / link for link in re.findall(r"\]\((?!http)([^)#]+)", text)]
    paths += [ROOT / script for script in re.findall(r"scripts/[\w./]*\w", text)]
    assert [path for path in paths if not path.exists()] == []


def test_the_reference_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in trasm_jax.__all__ + trasm_jax.plot.__all__ if name not in text] == []


@pytest.mark.thorough
@pytest.mark.parametrize("function", [trasm_jax.solve, trasm_jax.fit])
def test_docstring_examples(function):
    (example,) = doctest.DocTestFinder().find(function)
    result = doctest.DocTestRunner().run(example)
    assert result.attempted and not result.failed


def test_the_demo_reports_the_reference_fits():
    out = run("import demo; demo.main()")
    assert all(word in out for word in ("loss 21.04058", "loss 43.00192", "CONVERGED"))


@pytest.mark.parametrize("file", NOTEBOOKS, ids=lambda f: f.stem)
def test_a_notebook_has_its_output(file):
    cells = nbformat.read(file, as_version=4).cells
    assert all(cell.execution_count for cell in cells if cell.cell_type == "code")


@pytest.mark.thorough
@pytest.mark.parametrize("file", [NOTEBOOKS[0], *slow(*NOTEBOOKS[1:])], ids=lambda f: f.stem)
def test_a_notebook_runs(file):
    nbclient.execute(nbformat.read(file, as_version=4), cwd=file.parent, timeout=600)
