"""The checks of how the errors of a fold go together: by an offset that its rows share, or in any other way.

Once whitened, the errors of a fold should be independent, so that Student's test finds their mean to be 0. Each fold
must fail against both its own spread and that of all folds, and the failures are counted, so neither uneven noise nor
a few wild folds can pass for a group effect.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from ..._support.problems import Finding
from ..scores.table import share
from .check import Check, Outcome, Unchecked, for_a_gp, for_intervals
from .evidence import Output
from .intervals import sizes_of

LEVEL, CRITICAL = 0.05, 3.84  # These are the level of each fold's test, and the value of χ² at that level.
FALSE_ALARMS = 0.002
LEAST_FOLDS = 4
LEAST_FAILING = 0.2  # At least this share of the folds must fail.
LEAST_CORRELATION = 0.1  # A smaller correlation is not worth a finding, however sure the test is.
AS_A_CATEGORY = (
    "If the folds are groups, add their labels to the table as a column of categories, as by "
    "X.assign(group=pandas.Categorical(groups)), and fit again."
)


class GroupEffect(NamedTuple):
    """The size of the offset that the errors of a fold share.

    Attributes:
        correlation: The correlation of two errors of one fold, which is also the offsets' share of the squared error.
        redundancy: The number of squared errors that tell as much as one independent one.
    """

    correlation: float
    redundancy: float


def _has_groups(output: Output) -> bool:
    """Say whether the folds might be groups, and are enough to show a group effect."""
    layout = output.held.layout
    several_rows = np.count_nonzero(layout.task_sizes[output.task] > 1)
    return layout.disjoint and not output.held.folds.is_forecast and bool(several_rows >= LEAST_FOLDS)


def group_effect_of(output: Output) -> GroupEffect | None:
    if not _has_groups(output) or (innovations := output.evidence.model_innovations) is None:
        return None
    layout = output.held.layout
    return _test(output.pick(innovations), output.pick(layout.owner), layout.task_sizes[output.task])


def _test(errors: np.ndarray, owner: np.ndarray, sizes: np.ndarray) -> GroupEffect | None:
    """Measure the group effect, if there clearly is one.

    Args:
        errors, owner: The whitened errors, and the fold of each.
        sizes: The number of them in each fold.
    """
    used = sizes > 1
    totals, squares = (np.bincount(owner, terms, len(sizes))[used] for terms in (errors, errors * errors))
    sizes = sizes[used]
    between = totals**2 / sizes
    # The share of a fold's squares that its mean explains has a beta distribution: Student's test in another form.
    explained = (between / np.maximum(squares, 1e-300)).clip(0, 1)
    is_large = between > CRITICAL * (squares - between).sum() / (sizes - 1).sum()
    confidence = scipy.special.betainc(0.5, (sizes[is_large] - 1) / 2, explained[is_large])
    failing = np.count_nonzero(confidence > 1 - LEVEL)
    if failing < LEAST_FAILING * len(sizes) or scipy.special.bdtrc(failing - 1, len(sizes), LEVEL) > FALSE_ALARMS:
        return None
    if np.mean((sizes * explained - 1) / (sizes - 1)) < LEAST_CORRELATION:
        return None
    shared = ((totals**2 - squares) / (sizes - 1)).sum()
    correlation = float(np.clip(shared / squares.sum(), LEAST_CORRELATION, 1))
    typical_size = sizes @ sizes / sizes.sum()
    return GroupEffect(correlation, 1 + (typical_size - 1) * correlation**2)


def group_effect(output: Output) -> Outcome:
    if _has_groups(output) and output.evidence.model_innovations is None:
        return Unchecked("whether the rows of a fold share an offset, as that needs the covariance within each fold")
    effect = output.once(group_effect_of)
    if effect is None:
        return None
    found = (
        "The rows of a fold share an offset that the model does not expect, so they tell less than it believes. It "
        f"makes about {share(effect.correlation)} of the squared error."
    )
    if output.provenance.caller.holds == "estimator":
        return Finding("group_effect", found, AS_A_CATEGORY)
    remedy = (
        "If the folds are groups, add their number as an input, and to the kernel a ScaleKernel of an RBFKernel on "
        "that input alone, frozen at a lengthscale of 0.2. If they are regions, add a kernel of shorter range."
    )
    return Finding("group_effect", found, for_a_gp(output.provenance, remedy))


GROUP_EFFECT = Check(
    "group_effect",
    group_effect,
    when=f"In at least {LEAST_FAILING:.0%} of the folds, all rows are off in the same direction, by more than "
    f"the model expects (p < {FALSE_ALARMS}).",
    then="add the groups as a category, or a term for them to the kernel",
    applies=for_intervals,
    explains=("outlying_folds", "correlated", "wrong_shape"),
)


def correlated(output: Output) -> Outcome:
    if output.once(sizes_of).intervals != "correlated":
        return None
    found = "The errors within folds do not go together as the model expects."
    remedy = "Try a rougher kernel, or one with a term for each group."
    return Finding("correlated", found, for_a_gp(output.provenance, remedy))


CORRELATED = Check(
    "correlated",
    correlated,
    when="Each interval has the right width, but the errors within folds are not correlated as the model expects.",
    then="change the kernel",
    applies=for_intervals,
    shows=("verdict", "worst folds"),
)
