"""Format 1 pickled results and summaries as they stood in memory, naming some 25 private classes.

Those names now lead to bare records. The record of a result or a summary turns into the real thing as soon
as pickle has filled it. No living module may take one of the paths below.
"""

from __future__ import annotations

import sys
from types import ModuleType
from typing import Any

import torch

from ...aliases import State
from ...folds.cells import Cells
from ...models.noise import read_noise
from .formats import plain

RECORDS = {
    "evaluation": ["Evaluation"],
    "system": ["System"],
    "shards": ["Shards"],
    "trend": ["Trend", "_Polynomial"],
    "whitening": ["_EveryCell", "_SomeCells", "_Numerical"],
    "folds.layout": ["Cells", "Bucket", "Layout"],
    "solvers": [],
    "solvers.blocks": ["_Blocks", "_Singletons"],
    "solvers.dense": ["DenseSolver"],
    "solvers.factorisation": ["Factorisation"],
    "solvers.independent": ["IndependentSolver", "TaskFolds"],
    "solvers.kronecker": ["KroneckerSolver", "_MixedFolds"],
    "solvers.low_rank": ["LowRankSolver", "_Refit", "_Rows"],
    "solvers.rescaled": ["RescaledSolver", "_Rescaled"],
    "diagnostics": [],
}


_CLASSES: dict[str, type] = {}


class _Record:
    """A stand-in for a class of format 1, which only holds the stored attributes."""

    def __new__(cls, *fields: object) -> _Record:  # A named tuple brings its fields.
        return super().__new__(cls)


class _Result:
    """A stand-in that turns into a present result when one of format 1 is opened."""

    def __setstate__(self, old: State) -> None:
        cv = old["_cv"]
        system = old["_cv"].system
        cells = (system.cells.rows, system.cells.tasks, system.cells.interleaved, system.cells.observed)
        with torch.no_grad():
            noise = None if old["_noise"] is None else read_noise(old["_noise"], Cells(*cells))
            source = {"method": "precision", "system": _system(system), "noise": noise}
        numbers = {"residuals": cv.residuals, "variance": cv.variance}
        predictions = plain({"cells": cells, "numbers": numbers, "limitation": "", "source": source})
        _become(
            self,
            "CVResult",
            {"format": 2, "folds": old["folds"], "notes": old["notes"], "hints": {}, "held": predictions},
        )


class _Summary:
    """A stand-in that turns into a present summary when one of format 1 is opened."""

    def __setstate__(self, old: State) -> None:
        fields = {name: value for name, value in old.items() if name != "_tables"}
        unknown = {"rmse_standard_error": torch.full_like(old["rmse"], torch.nan), "verdict": None}
        tables = [(table.title, table.header, table.rows, table.caption) for table in old["_tables"]]
        _become(self, "Summary", fields | unknown | {"format": 2, "tables": tables})


def _become(record: Any, kind: str, state: State) -> None:
    record.__class__ = _CLASSES[kind]
    record.__setstate__(state)


def _system(old: Any) -> State:
    basis = None if old.trend is None else old.trend.basis.expand(*old.rhs.shape[:-1], -1)
    solver = old.solver if old.scale is None else old.solver._inner
    fields = {"target": old.target, "rhs": old.rhs, "basis": old.basis, "model_basis": basis, "scale": old.scale}
    return fields | {"structure": _structure(solver)}


def _structure(old: Any) -> State:
    """Turn a solver of format 1 into the stored state of its structure."""
    kind = type(old).__name__
    if kind == "IndependentSolver":
        return {"kind": "independent", "inner": _structure(old._inner), "tasks": old._tasks}
    if kind == "KroneckerSolver":
        names = ("row_covariance", "task_covariance", "task_noise", "rhs", "basis")
        return {"kind": "kronecker", **dict(zip(names, old._inputs, strict=True))}
    if kind == "DenseSolver":
        matrix, noise, _ = old._factorisation._inputs
        return {"kind": "dense", "matrix": matrix, "noise": noise, "rhs": old._rhs, "basis": old._basis}
    features = old._features / old._scale
    noise = old._scale.squeeze(-1) ** -2
    root = features[..., : old._rank]
    basis = features[..., old._rank :] if features.shape[-1] > old._rank else None
    return {"kind": "low rank", "root": root, "noise": noise, "rhs": old._targets / old._scale, "basis": basis}


# Formats 1 and 2 name some classes that are still in use under these paths.
MOVED = {
    "ChiSquare": "diagnostics.chi_square",
    "Comparison": "diagnostics.comparison",
    "Table": "diagnostics.table",
    "Coefficients": "routes.kriging",
}
# Later formats use these.
MOVED_LATER = {"ChiSquare": "results.chi_square", "Coefficients": "routes.exact.universal_kriging"}


def register_names(*classes: type) -> None:
    """Let ``pickle`` find the names of earlier formats. It is given today's classes, which it may not import."""
    _CLASSES.update({kind.__name__: kind for kind in classes})
    modules = {path: {name: type(name, (_Record,), {}) for name in names} for path, names in RECORDS.items()}
    modules |= {"result": {"CVResult": _Result}, "diagnostics.summary": {"Summary": _Summary}}
    modules |= {path: {name: _CLASSES[name]} for name, path in (*MOVED.items(), *MOVED_LATER.items())}
    for path, names in modules.items():
        module = sys.modules[f"gpytorch_mfcv.{path}"] = ModuleType(f"gpytorch_mfcv.{path}", __doc__)
        vars(module).update(names)
