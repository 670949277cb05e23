"""The figures of a summary for each fold, each horizon or each of the user's labels."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..advice.evidence import Evidence
from ..aliases import LabelsLike
from ..folds.horizons import horizons_of
from ..folds.labels import Labels, encode_labels
from ..folds.parsing import is_collection
from ..held_out.record import HeldOut
from ..runtime.host import to_numpy
from ..scores.figures import FIGURES, Groups, Sample
from ..tables.frames import check_order
from .frame import batch_names

if TYPE_CHECKING:
    import pandas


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
