"""Copies of a model that have seen only some of its rows."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from torch import Tensor

from ...models import transforms
from ...models.reading import Reading
from ...models.trend import read_basis
from ...runtime.shadow import own_copy, shadow


class Copy(NamedTuple):
    """A model in train mode, with the trend and the likelihood's keywords for its rows."""

    model: Any
    trend: Any
    kwargs: dict[str, Any]


class Conversion(NamedTuple):
    """From one set of targets to another, as ``shift + scale * y``. Both broadcast against the targets."""

    scale: Tensor
    shift: Tensor

    @classmethod
    def between(cls, source: Tensor, target: Tensor, row_dim: int) -> Conversion | None:
        """The one that fits each output's rows, if there is one."""
        centres = [y.nanmean(row_dim, keepdim=True) for y in (source, target)]
        spreads = [
            (y - c).square().nanmean(row_dim, keepdim=True) for y, c in zip((source, target), centres, strict=True)
        ]
        scale = (spreads[1] / spreads[0]).sqrt().nan_to_num(1.0, posinf=1.0)
        shift = centres[1] - scale * centres[0]
        tolerance = 1e-4 * target.nan_to_num().abs().max().item()
        fits = torch.allclose(shift + scale * source, target, rtol=1e-4, atol=tolerance, equal_nan=True)
        return cls(scale, shift) if fits else None

    def inverse(self) -> Conversion:
        return Conversion(1 / self.scale, -self.shift / self.scale)


class RawData:
    """A model's data as the user gave them. BoTorch keeps only transformed targets and noise, so that is undone."""

    def __init__(self, model: Any, reading: Reading, trend: Any, kwargs: dict[str, Any]) -> None:
        _check_refittable(model, reading)
        self._model = model
        self._inputs = reading.inputs
        self._cells = reading.data.cells
        self._trend = trend
        self._kwargs = {key: value for key, value in kwargs.items() if key != "noise"}
        self._row_dim = -2 if self._cells.tasks else -1
        self._targets = model.train_targets.detach()
        self._noise = kwargs.get("noise")
        self._noise = None if self._noise is None else self._noise.to(self._targets.device)
        # A multitask model takes fixed noise only as a keyword.
        self._fixed = isinstance(model.likelihood, FixedNoiseGaussianLikelihood) and not self._cells.tasks
        if self._noise is None and self._fixed:
            self._noise = model.likelihood.noise_covar.noise.detach()
        if hasattr(model, "outcome_transform"):
            undo = reading.model.outcome_transform.untransform
            self._targets, self._noise = self._through(undo, self._targets, self._noise, reading.model_inputs[0])

    def copy_for(self, rows: np.ndarray) -> Copy:
        """With its transforms learnt from these rows."""
        model = shadow(self._model, own_copy)
        index = torch.as_tensor(rows, device=self._targets.device)
        model.train()
        inputs = tuple(x.index_select(-2, index) for x in self._inputs)
        targets = self._targets.index_select(self._row_dim, index)
        noise = None if self._noise is None else self._noise[..., self._values_in(index, self._cells.interleaved)]
        with torch.no_grad():
            seen = model.transform_inputs(inputs[0]) if transforms.is_botorch(model) else inputs[0]
            if hasattr(model, "outcome_transform"):
                for step in model.outcome_transform.modules():
                    if hasattr(step, "strata_mapping"):  # which keeps what it knew of a stratum that it does not see
                        step.means = torch.zeros_like(step.means)
                        step.stdvs = torch.ones_like(step.stdvs)
                        step._stdvs_sq = step.stdvs.clone()
                targets, noise = self._through(model.outcome_transform, targets, noise, seen)
        model.set_train_data(inputs, targets, strict=False)
        kwargs = {key: self._rows_of(value, index) for key, value in self._kwargs.items()}
        return Copy(model, self._trend_for(index), kwargs | self._give_noise(model, noise))

    def units_of(self, model: Any, rows: np.ndarray) -> Conversion | None:
        """For a model that a user's function built: how its own data stand to these rows.

        Returns:
            The conversion from the user's targets to the model's raw ones, or ``None`` if it was built on other
            inputs, or on targets that are no linear function of them.
        """
        theirs = RawData(model, Reading(model, {}), None, {})
        index = torch.as_tensor(rows, device=self._targets.device)
        ours = [x.index_select(-2, index) for x in self._inputs]
        targets = self._targets.index_select(self._row_dim, index)
        if [x.shape for x in (*ours, targets)] != [x.shape for x in (*theirs._inputs, theirs._targets)]:
            return None
        if not all(torch.allclose(a, b.to(a)) for a, b in zip(ours, theirs._inputs, strict=True)):
            return None
        if transforms.non_linear_transform(model) != transforms.non_linear_transform(self._model):
            return None
        return Conversion.between(targets, theirs._targets.to(targets), self._row_dim)

    def widen(self, model: Any, hidden: np.ndarray, units: Conversion | None = None) -> tuple[Reading, Tensor]:
        """A fitted copy with every row, but with its transforms as they are, and 0 for the targets of some rows.

        Args:
            units: From :meth:`units_of`.

        Returns:
            Its reading, and all targets in its units.
        """
        if model.training and hasattr(model, "input_transform"):
            model.transform_inputs(model.train_inputs[0])
        model.eval()
        inputs = self._inputs
        targets = self._targets
        noise = self._noise
        if units is not None:
            targets = units.shift + units.scale * targets
            noise = None if noise is None else noise * units.scale.square()
        if hasattr(model, "input_transform"):
            model._original_train_inputs = inputs[0]
            inputs = (model.input_transform.preprocess_transform(inputs[0]),)
        if hasattr(model, "outcome_transform"):
            targets, noise = self._through(model.outcome_transform, targets, noise, inputs[0])
        blind = targets.index_fill(self._row_dim, torch.as_tensor(hidden, device=targets.device), 0)
        model.set_train_data(inputs, blind.masked_fill(self._targets.isnan(), torch.nan), strict=False)
        return Reading(model, self._kwargs | self._give_noise(model, noise)), targets

    def _give_noise(self, model: Any, noise: Tensor | None) -> dict[str, Any]:
        if self._fixed:
            model.likelihood.noise_covar.noise = noise
        return {} if self._fixed or noise is None else {"noise": noise}

    def _through(self, step: Any, targets: Tensor, noise: Tensor | None, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """An outcome transform, which takes ``(..., rows, outputs)``."""
        batched = transforms.outputs_in_batch(self._model)

        def by_output(values: Tensor) -> Tensor:
            return values.mT if batched else values if self._cells.tasks else values.unsqueeze(-1)

        x = x.select(-3, 0) if batched and x.ndim > 2 else x
        if noise is not None:
            noise = by_output(noise.reshape(targets.shape) if self._cells.tasks else noise.expand_as(targets))
        targets, noise = step(by_output(targets), noise, X=x)
        if noise is not None:
            noise = noise.mT if batched else noise.flatten(-2)
        return targets.mT if batched else targets if self._cells.tasks else targets.squeeze(-1), noise

    def _values_in(self, rows: Tensor, interleaved: bool = True) -> Tensor:
        tasks = torch.arange(self._cells.width, device=rows.device)
        return (
            rows[:, None] * len(tasks) + tasks if interleaved else tasks[:, None] * self._cells.rows + rows
        ).flatten()

    def _rows_of(self, value: Any, rows: Tensor) -> Any:
        """A keyword of the likelihood follows the rows if it has a value for each."""
        shape = getattr(value, "shape", ())
        if not isinstance(value, Tensor | np.ndarray) or self._cells.rows not in shape:
            return value
        index = rows if isinstance(value, Tensor) else rows.cpu().numpy()
        return value[(slice(None),) * shape.index(self._cells.rows) + (index,)]

    def _trend_for(self, rows: Tensor) -> Any:
        if self._trend is None or callable(self._trend) or isinstance(self._trend, str):
            return self._trend
        basis = read_basis(self._trend, rows.device).detach()
        return basis[..., rows if basis.shape[-2] == self._cells.rows else self._values_in(rows), :]


def _check_refittable(model: Any, reading: Reading) -> None:
    name = type(model).__name__
    if not reading.inputs or any(x.shape[-2] != reading.data.cells.rows for x in reading.inputs):
        raise TypeError(f"refit= needs tensor inputs with a row for each row of the targets, which {name} lacks")
    if getattr(model, "_is_fully_bayesian", False):
        raise TypeError(
            f"refit= cannot fit {name}, whose sampler holds its own copy of all rows: cross-validate it as it is, "
            "and use result.mixture()"
        )
    if any(hasattr(module, "raw_rho") for module in model.modules()):
        raise TypeError(f"refit= cannot fit {name}, whose relevance pursuit has a parameter for each row")
