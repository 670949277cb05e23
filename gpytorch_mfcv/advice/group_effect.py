"""Whether the rows of a fold share an offset that the model does not expect, as those of a site or a patient may.

Once whitened, the errors of a fold should be independent, so that Student's test finds their mean to be 0. Each fold
must fail against both its own spread and that of all folds, and the failures are counted, so neither uneven noise nor
a few wild folds can pass for a group effect.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

LEVEL, CRITICAL = 0.05, 3.84  # of each fold's test, and the χ² at that level
FALSE_ALARMS = 0.002
LEAST_FOLDS = 4
LEAST_FAILING = 0.2  # of the folds
LEAST_CORRELATION = 0.1  # however sure the test, less is no finding


class GroupEffect(NamedTuple):
    """
    Attributes:
        correlation: Of two errors of one fold, and so the share of the squared error that the offsets make.
        redundancy: So many squared errors tell as much as an independent one.
    """

    correlation: float
    redundancy: float


def can_be_tested(sizes: np.ndarray) -> bool:
    return bool(np.count_nonzero(sizes > 1) >= LEAST_FOLDS)


def group_effect(errors: np.ndarray, owner: np.ndarray, sizes: np.ndarray) -> GroupEffect | None:
    """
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
    failing = np.count_nonzero(scipy.special.betainc(0.5, (sizes[is_large] - 1) / 2, explained[is_large]) > 1 - LEVEL)
    if failing < LEAST_FAILING * len(sizes) or scipy.special.bdtrc(failing - 1, len(sizes), LEVEL) > FALSE_ALARMS:
        return None
    if np.mean((sizes * explained - 1) / (sizes - 1)) < LEAST_CORRELATION:
        return None
    correlation = float(np.clip(((totals**2 - squares) / (sizes - 1)).sum() / squares.sum(), LEAST_CORRELATION, 1))
    return GroupEffect(correlation, 1 + (sizes @ sizes / sizes.sum() - 1) * correlation**2)
