"""A result as a pandas table."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from ..held_out.predictive import Unavailable
from ..held_out.record import HeldOut
from ..runtime.host import to_numpy

if TYPE_CHECKING:
    import pandas


def batch_names(dimensions: int) -> list[str]:
    return ["batch"] if dimensions == 1 else [f"batch_{i}" for i in range(dimensions)]


def to_frame(held: HeldOut, labels: np.ndarray) -> pandas.DataFrame:
    """Tabulate the predictions, with a row for each held-out value."""
    import pandas

    names = held.provenance.caller.names
    flat = {"target": held.target, "mean": held.predictive.mean, "residual": held.residuals} | _of_spread(held)
    values = {name: to_numpy(held.layout.shaped(x)) for name, x in flat.items()}
    dimensions = len(held.batch)
    shape = values["residual"].shape
    indices = np.indices(shape).reshape(len(shape), -1)
    entry = indices[dimensions]
    fold = to_numpy(held.layout.fold)[entry]
    columns = dict(zip(batch_names(dimensions), indices, strict=False))
    columns |= {"row": to_numpy(held.layout.index)[entry], "fold": fold, "label": labels[fold]}
    if held.cells.tasks:
        columns["task"] = indices[-1]
    frame = pandas.DataFrame(columns | {name: x.ravel() for name, x in values.items()})
    if held.has_classes:
        _add_classes(frame, to_numpy(held.probabilities), names.classes)
    frame = frame[frame["target"].notna()].reset_index(drop=True).infer_objects()
    if names.index is not None:
        frame.index = names.index[frame["row"].to_numpy()]
    return frame


def _of_spread(held: HeldOut) -> dict[str, Tensor]:
    """Give the columns that need more than a mean."""
    predictive = held.predictive
    if not predictive.has_spread:
        return {}
    columns = {"variance": predictive.variance}
    if held.uncalibrated.predictive.is_normal:
        columns["standardized"] = held.uncalibrated.predictive.quantile_residual()
    if predictive.is_normal:
        return columns
    function = predictive.unwarped
    with suppress(Unavailable):
        columns |= {"latent_mean": function.latent_mean(), "latent_variance": function.latent_variance()}
    return columns | {"log_score": predictive.log_density()}


def _add_classes(frame: pandas.DataFrame, probabilities: np.ndarray, names: Sequence[object] | None) -> None:
    """Add the classes and their probabilities. Of two classes without names, the mean is already that."""
    if names is None and probabilities.shape[1] == 2:
        return
    classes = np.array(range(probabilities.shape[1]) if names is None else names)
    frame["class"] = classes[frame["target"].to_numpy(int)]
    frame["predicted"] = classes[probabilities.argmax(1)]
    for name, column in zip(classes, probabilities.T, strict=True):
        frame[f"probability of {name}"] = column
