"""The manual's code runs, its links lead somewhere, and the package works from a wheel."""

import ast
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest

import gpytorch_mfcv
from gpytorch_mfcv import CVResult, Folds, estimators, plots

matplotlib.use("Agg")
ROOT = Path(__file__).parent.parent
START = ROOT / "docs" / "start.md"
PAGES = sorted((ROOT / "docs").glob("*.md"))


def code(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M))


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in [ROOT / "README.md", *PAGES] if code(page)], ids=lambda page: page.name
)
def test_each_page_runs_alone_and_shows_what_it_prints_and_draws(page):
    def check_picture(figure, file):
        assert file.exists()
        assert any(ax.has_data() for ax in figure.axes)

    texts = (
        page.read_text(),
        runpy.run_path(ROOT / "docs" / "outputs_from_code.py")["with_outputs"](page, check_picture),
    )
    number = r"-?\d[\d,]*\.?\d*"
    shown, printed = (re.sub(number, "", text).split() for text in texts)
    assert shown == printed
    shown, printed = ([float(x.replace(",", "")) for x in re.findall(number, text)] for text in texts)
    assert shown == pytest.approx(printed, rel=0.02, abs=0.011)


def test_the_page_of_errors_quotes_real_messages():
    nodes = (node for file in (ROOT / "gpytorch_mfcv").rglob("*.py") for node in ast.walk(ast.parse(file.read_text())))
    texts = "\n".join(str(node.value) for node in nodes if isinstance(node, ast.Constant))
    cells = re.findall(r'^\| (".*?") \|', (ROOT / "docs" / "errors.md").read_text(), re.M)
    assert len(cells) > 10
    assert [quote for quote in re.findall('"(.*?)"', " ".join(cells)) if quote not in texts] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_tables_are_those_of_the_code_and_lines_of_code_fit(page):
    with_tables = runpy.run_path(ROOT / "docs" / "tables_from_code.py")["with_tables"]
    assert page.read_text() == with_tables(page.read_text())
    assert [line for line in code(page).splitlines() if len(line) > 82] == []


@pytest.mark.parametrize("page", [ROOT / "README.md", ROOT / "CHANGELOG.md", *PAGES], ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            assert anchor in [
                re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-")
                for title in re.findall("^#+ (.*)", target.read_text(), re.M)
            ]


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text()
    members = [name for cls in (Folds, CVResult) for name in vars(cls) if not name.startswith("_")]
    assert [
        name
        for name in (*gpytorch_mfcv.__all__, *plots.__all__, *estimators.__all__, *members)
        if name not in reference
    ] == []


@pytest.mark.slow
def test_the_wheel_works_outside_the_checkout(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "gpytorch_mfcv", source / "gpytorch_mfcv")
    for name in ("README.md", "LICENSE", "setup.cfg", "pyproject.toml"):
        shutil.copy(ROOT / name, source)
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, source], check=True)
    site = tmp_path / "site"
    shutil.unpack_archive(next(tmp_path.glob("*.whl")), site, "zip")
    script = f"import matplotlib; matplotlib.use('Agg')\n{code(START)}\nprint(plots.__file__)"
    output = subprocess.run([sys.executable, "-c", script], cwd=site, check=True, capture_output=True, text=True)
    assert str(site) in output.stdout
    assert (site / f"gpytorch_mfcv-{gpytorch_mfcv.__version__}.dist-info").exists()
    assert (site / "gpytorch_mfcv" / "py.typed").exists()
