"""A result as a pandas table: of its values, or of its figures by fold, horizon or label."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from .._support.host import to_numpy
from ..aliases import LabelsLike
from ..folds.forecasts import horizons_of
from ..folds.parsing import Labels, encode_labels, is_collection
from ..held_out.predictive import Unavailable
from ..held_out.record import HeldOut
from ..tables.frames import check_order
from .advice.evidence import Evidence
from .scores.figures import FIGURES, Groups, Sample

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


def scores_by(held: HeldOut, by: str | LabelsLike, level: float) -> pandas.DataFrame:
    """Tabulate the figures for each fold, horizon or label."""
    import pandas

    evidence = Evidence(held, level)
    name, labels = _labels_of_values(held, by)
    tasks = held.cells.width
    # A group that no fold scores gets no row.
    present, codes = np.unique(labels.codes * tasks + to_numpy(held.layout.task), return_inverse=True)
    sample = Sample(held, level, lambda: evidence.baseline, groups=Groups(held.layout.tensor(codes), len(present)))
    shape = (*held.batch, len(present))
    columns = {"count": np.bincount(codes)}
    columns |= {figure.name: to_numpy(figure.of(sample)) for figure in FIGURES if figure.is_known(held)}
    *members, group = np.indices(shape).reshape(len(shape), -1)
    keys = dict(zip(batch_names(len(members)), members, strict=True))
    keys[name] = labels.distinct[present[group] // tasks]
    if held.cells.tasks:
        keys["task"] = present[group] % tasks
    index = [pandas.Index(values, name=key, tupleize_cols=False).infer_objects() for key, values in keys.items()]
    table = {key: np.broadcast_to(values, shape).flatten() for key, values in columns.items()}
    return pandas.DataFrame(table, index=index[0] if len(index) == 1 else pandas.MultiIndex.from_arrays(index))


def _labels_of_values(held: HeldOut, by: str | LabelsLike) -> tuple[str, Labels]:
    """Give the name of the grouping, and the label of each value."""
    folds = held.folds
    row, fold = to_numpy(held.layout.row), to_numpy(held.layout.owner)
    if isinstance(by, str) and by == "fold":
        return "fold", Labels(np.arange(len(folds)) if folds.labels is None else folds.labels, fold)
    if isinstance(by, str) and by == "horizon":
        distinct, codes = np.unique(horizons_of(folds), return_inverse=True)
        keys = folds.scored.values.astype(np.int64) * len(folds) + folds.scored.owners
        order = np.argsort(keys)
        found = order[np.searchsorted(keys[order], row * len(folds) + fold)]
        return "horizon", Labels(distinct, codes[found])
    if isinstance(by, str) or not is_collection(by):
        raise ValueError(f"by must be 'fold', 'horizon' or a label for each row, such as frame['site']; got {by!r}")
    labels = encode_labels(by)
    if len(labels.codes) != folds.n:
        raise ValueError(
            f"by has {len(labels.codes):,} labels, but the data have {folds.n:,} rows: give one for each row, scored "
            "or not"
        )
    check_order(by, "by", held.provenance.caller.names.index)
    title = getattr(by, "name", None)
    is_free = isinstance(title, str) and title not in ("task", *batch_names(len(held.batch)))
    return str(title) if is_free else "label", Labels(labels.distinct, labels.codes[row])
