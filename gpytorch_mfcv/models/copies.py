"""The copied rows among a model's training data."""

from __future__ import annotations

from typing import Any

from gpytorch.likelihoods import DirichletClassificationLikelihood

from .._support.host import to_numpy
from ..tables.copies import Copies, find_copies
from .inputs import tensor_inputs
from .kernels.points import side_by_side
from .transforms import way_back


def copies_in(model: Any) -> Copies | None:
    """Look for copies, if each row has one set of inputs and one target.

    The targets are taken back through any transform, since it is in the user's units that they were rounded.
    """
    targets = model.train_targets
    if isinstance(model.likelihood, DirichletClassificationLikelihood):
        targets = targets.argmax(0)
    inputs = tensor_inputs(model.train_inputs, targets)
    if targets.ndim != 1 or not inputs or any(x.shape[:-1] != targets.shape for x in inputs):
        return None
    back = getattr(model, "to_user_units", None) or way_back(model, False)
    return find_copies(lambda: to_numpy(side_by_side(inputs)), to_numpy(targets if back is None else back(targets)))
