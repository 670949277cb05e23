"""Imports run one way, counting those inside functions and those for type checkers."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "gpytorch_mfcv"
FILES = sorted(PACKAGE.rglob("*.py"))
# Each may import only those before it.
LAYERS = [
    *("aliases", "runtime", "indexing", "tables", "algebra", "covariance", "models", "storage", "structures"),
    *("optimise", "held_out", "routes", "scores", "calibration", "subjects", "folds", "advice", "results"),
    *("loss", "distributed", "cross_validation", "prediction", "fitted", "estimators", "plots", "__init__"),
]


def imported(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not any(word.startswith("gpytorch_mfcv") for word in ast.unparse(node).split()), file
        if isinstance(node, ast.ImportFrom) and node.level:
            base = file.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for name in node.names:
                choices = [base / f"{name.name}.py", base / name.name / "__init__.py", base / "__init__.py"]
                yield next(path for path in [*choices, base.with_suffix(".py")] if path.exists())


def layer(file):
    return LAYERS.index(file.relative_to(PACKAGE).parts[0].removesuffix(".py"))


def test_no_circle_among_files():
    assert len(list(TopologicalSorter({file: set(imported(file)) for file in FILES}).static_order())) == len(FILES)


def test_no_folder_imports_one_above_it():
    assert [(file, other) for file in FILES for other in imported(file) if layer(other) > layer(file)] == []


def test_the_top_is_small_and_each_folder_states_its_job():
    assert len(list(PACKAGE.glob("*.py"))) <= 8
    assert all(ast.get_docstring(ast.parse(file.read_text())) for file in FILES)


@pytest.mark.parametrize("folder", ["scores", "advice", "results", "plots"])
def test_results_and_plots_know_no_solver_and_nothing_private(folder):
    for file in (PACKAGE / folder).glob("*.py"):
        assert not any(other.parent.name in ("structures", "algebra") for other in imported(file))
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Attribute) and node.attr[0] == "_" and node.attr[-1] != "_":
                if node.attr in ("_replace", "_asdict"):  # the public methods of a named tuple
                    continue
                assert ast.unparse(node.value) in ("self", "other", file.stem), (file, node.lineno)
