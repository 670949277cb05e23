"""Imports run one way, counting those inside functions and those for type checkers."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

PACKAGE = Path(__file__).parent.parent / "gpytorch_mfcv"
FILES = sorted(PACKAGE.rglob("*.py"))


def imported(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not any(word.startswith("gpytorch_mfcv") for word in ast.unparse(node).split()), file
        if isinstance(node, ast.ImportFrom) and node.level:
            base = file.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for name in node.names:
                choices = [base / f"{name.name}.py", base / name.name / "__init__.py", base / "__init__.py"]
                yield next(path for path in [*choices, base.with_suffix(".py")] if path.exists())


def test_no_circle_among_files():
    assert len(list(TopologicalSorter({file: set(imported(file)) for file in FILES}).static_order())) == len(FILES)
