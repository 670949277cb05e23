"""The check that no few folds or rows have far larger errors than the rest."""

from __future__ import annotations

from ..runtime.advice import Finding
from ..scores.table import label_text, listed
from .check import Check, Outcome, for_intervals
from .error_sizes import sizes_of
from .evidence import Output


def outlying_folds(output: Output) -> Outcome:
    sizes = output.once(sizes_of)
    if not sizes.outliers:
        return None
    labels = output.held.folds.labels
    names = [str(j) if labels is None else f"'{label_text(labels[j])}'" for j in sizes.outliers]
    index = output.provenance.caller.names.index
    row = sizes.worst_row if index is None else f"'{label_text(index[sizes.worst_row])}'"
    return Finding(
        "outlying_folds",
        f"The errors are far larger than predicted in the outlying fold{'s' if len(names) > 1 else ''} {listed(names)} "
        f"(the worst outlier is row {row}).",
        "Before you change the model, look at those rows for wrong values or a cause that the inputs lack.",
    )


OUTLYING_FOLDS = Check(
    "outlying_folds",
    outlying_folds,
    when="A few folds or rows have far larger errors than predicted, and the rest do not.",
    then="look at those rows",
    subject="each fold",
    applies=for_intervals,
    shows=("verdict", "worst folds"),
)
