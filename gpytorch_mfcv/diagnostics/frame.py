"""A result as a pandas table."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..folds.parsing import to_numpy

if TYPE_CHECKING:
    from ..result import CVResult


def to_frame(result: CVResult) -> Any:
    try:
        import pandas
    except ImportError:
        raise ImportError("to_frame() needs pandas: pip install 'gpytorch_mfcv[pandas]'") from None

    dimensions = len(result._cv.system.batch)
    places = np.indices(result.residuals.shape).reshape(result.residuals.ndim, -1)
    entry = places[dimensions]
    fold = to_numpy(result.fold)[entry]
    columns = {("batch" if dimensions == 1 else f"batch_{i}"): places[i] for i in range(dimensions)}
    columns |= {"row": to_numpy(result.index)[entry], "fold": fold, "label": result.folds.labels[fold]}
    if result._cv.system.cells.tasks:
        columns["task"] = places[-1]
    values = {
        "target": result.target,
        "mean": result.mean,
        "residual": result.residuals,
        "variance": result.variance,
        "standardized": result.standardized(),
    }
    frame = pandas.DataFrame(columns | {name: to_numpy(x).ravel() for name, x in values.items()})
    return frame[frame["target"].notna()].reset_index(drop=True).infer_objects()
