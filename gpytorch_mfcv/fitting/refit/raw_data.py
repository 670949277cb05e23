"""An exact model's data as the user gave them, and copies of the model that have seen only some rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from gpytorch.models import GP
from torch import Tensor

from ...aliases import TrendLike
from ...models import transforms
from ...models.reading import Reading
from ...models.transforms import Units
from ...models.working_copy import WorkingCopy


class RawData:
    """The training data of a model in the user's units.

    A BoTorch model keeps only its transformed targets and noise, so its outcome transform is undone here.

    Attributes:
        model: The copy with all rows, from whose parameters the others start.
    """

    def __init__(self, reading: Reading, trend: TrendLike) -> None:
        _check_refittable(reading.original, reading)
        self.cells = cells = reading.data.cells
        self._whole = WorkingCopy.of(reading.original, trend, reading.kwargs)
        self.model = model = self._whole.model
        self._inputs = tuple(x.detach() for x in reading.inputs)
        self._row_dim = -2 if cells.tasks else -1
        self._targets = model.train_targets.detach()
        noise = self._whole.noise(cells)
        self._noise = None if noise is None else noise.to(self._targets.device)
        if hasattr(model, "outcome_transform"):
            undo = reading.model.outcome_transform.untransform
            self._targets, self._noise = self._through(undo, self._targets, self._noise, reading.model_inputs[0])
        model.set_train_data(self._inputs, self._targets, strict=False)
        self._whole.set_noise(self._noise, cells)

    def copy_for(self, rows: np.ndarray) -> WorkingCopy:
        """Copy the model with only these rows, and learn its input and outcome transforms from them."""
        copy = self._whole.take(rows, self.cells)
        model = copy.model
        with torch.no_grad():
            seen = model.train_inputs[0]
            seen = model.transform_inputs(seen) if transforms.is_botorch(model) else seen
            if hasattr(model, "outcome_transform"):
                for step in model.outcome_transform.modules():
                    # BoTorch's StratifiedStandardize would keep the old statistics of a stratum that these rows lack.
                    if hasattr(step, "strata_mapping"):
                        step.means = torch.zeros_like(step.means)
                        step.stdvs = torch.ones_like(step.stdvs)
                        step._stdvs_sq = step.stdvs.clone()
                targets, noise = self._through(
                    model.outcome_transform, model.train_targets, copy.noise(self.cells), seen
                )
                model.set_train_data(targets=targets, strict=False)
                copy.set_noise(noise, self.cells)
        return copy

    def units_of(self, model: GP, rows: np.ndarray) -> Units | None:
        """Compare the training data of a model that the user's function built with these rows.

        Returns:
            The conversion from the user's targets to the model's raw ones, or ``None`` if it was built on other
            inputs, or on targets that are no linear function of them.
        """
        theirs = RawData(Reading(model, {}), None)
        index = torch.as_tensor(rows, device=self._targets.device)
        ours = [x.index_select(-2, index) for x in self._inputs]
        targets = self._targets.index_select(self._row_dim, index)
        if [x.shape for x in (*ours, targets)] != [x.shape for x in (*theirs._inputs, theirs._targets)]:
            return None
        if not all(torch.allclose(a, b.to(a)) for a, b in zip(ours, theirs._inputs, strict=True)):
            return None
        bent = transforms.non_linear_transform(model)
        if bent != transforms.non_linear_transform(self.model):
            return None
        if bent and not torch.allclose(targets, theirs._targets.to(targets), rtol=1e-4, equal_nan=True):
            return None
        return Units.between(targets, theirs._targets.to(targets), self._row_dim)

    def widen(self, model: GP, hidden: np.ndarray, units: Units | None = None) -> tuple[WorkingCopy, Tensor]:
        """Give a fitted copy every row, with 0 for the hidden targets, and leave its transforms as they are.

        ``units`` is the conversion that :meth:`units_of` found, if the user's function built the model. The result is
        the copy, and all targets in the copy's units.
        """
        if model.training and hasattr(model, "input_transform"):
            model.transform_inputs(model.train_inputs[0])
        model.eval()
        inputs = self._inputs
        targets = self._targets
        noise = self._noise
        if units is not None:
            targets = units.of(targets)
            noise = None if noise is None else noise * units.scale.square()
        if hasattr(model, "input_transform"):
            model._original_train_inputs = inputs[0]
            inputs = (model.input_transform.preprocess_transform(inputs[0]),)
        if hasattr(model, "outcome_transform"):
            targets, noise = self._through(model.outcome_transform, targets, noise, inputs[0])
        blind = targets.index_fill(self._row_dim, torch.as_tensor(hidden, device=targets.device), 0)
        model.set_train_data(inputs, blind.masked_fill(self._targets.isnan(), torch.nan), strict=False)
        widened = WorkingCopy(model, keywords=dict(self._whole.keywords))
        widened.set_noise(noise, self.cells)
        return widened, targets

    def _through(self, step: Any, targets: Tensor, noise: Tensor | None, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """Apply an outcome transform, which takes ``(..., rows, outputs)``."""
        batched = transforms.outputs_in_batch(self.model)

        def by_output(values: Tensor) -> Tensor:
            if batched:
                return values.mT
            return values if self.cells.tasks else values.unsqueeze(-1)

        x = x.select(-3, 0) if batched and x.ndim > 2 else x
        if noise is not None:
            noise = by_output(noise.reshape(targets.shape) if self.cells.tasks else noise.expand_as(targets))
        targets, noise = step(by_output(targets), noise, X=x)
        if noise is not None:
            noise = noise.mT if batched else noise.flatten(-2)
        if batched:
            return targets.mT, noise
        return targets if self.cells.tasks else targets.squeeze(-1), noise


def _check_refittable(model: GP, reading: Reading) -> None:
    name = type(model).__name__
    if not reading.inputs or any(x.shape[-2] != reading.data.cells.rows for x in reading.inputs):
        raise TypeError(f"refit= needs tensor inputs with a row for each row of the targets, which {name} lacks")
    if getattr(model, "_is_fully_bayesian", False):
        raise TypeError(
            f"refit= cannot fit {name}, whose sampler holds its own copy of all rows: cross-validate it as it is, "
            "and use result.mixture()"
        )
    if any(list(step.buffers()) for step in transforms.split_outcome_transform(model)[0]):
        raise ValueError(
            f"under refit=, the outcome transform {transforms.non_linear_transform(model)} gives each fold "
            "other units: put it ahead of any step that is learnt, or transform the targets yourself"
        )
    if any(hasattr(module, "raw_rho") for module in model.modules()):
        raise TypeError(f"refit= cannot fit {name}, whose relevance pursuit has a parameter for each row")
