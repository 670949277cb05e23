"""The route for few rows: each fold is predicted by a copy of the model fitted without it."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from gpytorch.models import ExactGP
from torch import Tensor

from ...indexing.fold_rows import FoldRows
from ...indexing.layout import layout_of
from ...models import transforms
from ...models.reading import Reading
from ...models.trend import Trend, check_rank, loses_rank
from ...runtime import progress
from ...runtime.advice import warn
from ..base import Predictions
from ..exact.methods import exact_of
from ..other_units import rescaled
from ..tabulated import from_folds
from .copies import Copy, RawData
from .optimiser import FitError, chunk_size, fit

LIMITATION = "with refit=, where each fold has its own model: use the variances and the tests of each fold"


def refitted(
    model: Any, reading: Reading, folds: FoldRows, trend: Any, kwargs: dict[str, Any], how: Any
) -> tuple[Predictions, list[str]]:
    """The predictions in the user's units, and notes.

    Args:
        how: ``True``, or the user's function.
    """
    cells, target = reading.data.cells, reading.data.target
    raw, layout = RawData(model, reading, trend, kwargs), layout_of(folds, cells, target.device)
    if trend is not None:
        basis, numbers = Trend(trend, reading.inputs, cells, target).basis, [b.folds for b in layout.buckets]
        check_rank(loses_rank(basis, layout.buckets), torch.cat(numbers), folds.name, basis.shape[-1])
    known = cells.count - layout.sizes - layout.buffers.sizes
    live = np.flatnonzero(layout.sizes)[np.argsort(-known[layout.sizes > 0], kind="stable")].tolist()
    if not known[live[-1]]:
        raise ValueError(f"refit= has nothing to fit in {folds.name(live[-1])}, which trains on no rows")

    parts, unsettled = {}, []
    with progress.bar(len(live), "Fitting", "fold") as bar:
        for chunk in _chunks(live, known, reading) if how is True else ([j] for j in live):
            with torch.inference_mode(False), torch.enable_grad():
                copies, names = [raw.copy_for(folds.training(j)) for j in chunk], list(map(folds.name, chunk))
                if how is True:
                    converged, models = fit(copies, names, bar.update), [copy.model for copy in copies]
                    unsettled += [j for j, flat in zip(chunk, converged, strict=True) if not flat]
                else:
                    models = [_by_function(how, copies[0], folds.training(chunk[0]), names[0])]
                    bar.update(1)
            for j, fitted, name in zip(chunk, models, names, strict=True):
                try:
                    parts[j] = _predict(raw, fitted, reading, folds.only(j), trend)
                except RuntimeError as error:
                    raise FitError.of(name, error) from error

    notes = ["The model was fitted again in each fold."]
    if unsettled:
        notes.append(f"The fit did not converge in {', '.join(map(folds.name, sorted(unsettled)))}.")
        warn(f"{notes[-1]} Start from better values, give the parameters priors, or pass your own fit as refit=")
    if reading.units is not None:
        target = cells.select(reading.units.shift) + cells.select(reading.units.scale) * target
    return from_folds(folds, layout, target.detach()[..., layout.cell], parts, LIMITATION), notes


def _chunks(folds: list[int], known: np.ndarray, reading: Reading) -> Iterator[list[int]]:
    """Of folds in falling order of their training sets. Padding may at most double a set."""
    like, start = reading.data.deviation, 0
    while start < len(folds):
        largest = int(known[folds[start]])
        chunk = folds[start : start + chunk_size(largest, like.shape[:-1].numel(), like)]
        chunk = [j for j in chunk if 2 * known[j] >= largest]
        start += len(chunk)
        yield chunk


def _by_function(function: Callable[..., Any], copy: Copy, rows: np.ndarray, name: str) -> Any:
    if "noise" in copy.kwargs:
        raise TypeError("a function given as refit= would not see noise=: use a FixedNoiseGaussianLikelihood")
    wants_rows = "rows" in inspect.signature(function).parameters
    try:
        with progress.showing(False), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            returned = function(copy.model, rows=rows) if wants_rows else function(copy.model)
    except Exception as error:
        raise FitError.of(name, f"{type(error).__name__}: {error}") from error
    for category, message in dict.fromkeys((item.category, str(item.message)) for item in caught):
        warn(f"{message} (in the fit of {name})", category)
    return returned if isinstance(returned, ExactGP) else copy.model


def _predict(raw: RawData, model: Any, whole: Reading, fold: FoldRows, trend: Any) -> tuple[Tensor, Tensor, Tensor]:
    """The mean, the covariance and the latent variance. The fold's targets are hidden even from rounding."""
    reading, targets = raw.widen(model, fold.removed(0))
    held: Predictions = exact_of(reading, fold, trend)
    if transforms.non_linear_transform(model):
        held = rescaled(held, *_to_model_space(targets, whole, fold))
    return held.target - held.residuals, held.fold_covariance(0), held.latent_variance()


def _to_model_space(targets: Tensor, whole: Reading, fold: FoldRows) -> tuple[Tensor, Tensor]:
    """The scale and the shift from a fold's transformed targets to the model's, which results are given in."""
    cells, rows = whole.data.cells, torch.as_tensor(fold.training(0), device=targets.device)
    own, theirs = (y if cells.tasks else y.unsqueeze(-1) for y in (targets, whole.model.train_targets))
    a, b = own[..., rows, :], theirs[..., rows, :]
    scale = (b.std(-2, keepdim=True) / a.std(-2, keepdim=True)).nan_to_num(1.0)
    shift = b.mean(-2, keepdim=True) - scale * a.mean(-2, keepdim=True)
    if not torch.allclose(shift + scale * a, b, rtol=1e-4, atol=1e-4 * b.abs().max().item()):
        raise ValueError(
            f"under refit=, the outcome transform {transforms.non_linear_transform(whole.model)} gives each fold "
            "other units: put it ahead of any step that is learnt, or transform the targets yourself"
        )
    return cells.select(scale.expand_as(own).flatten(-2)), cells.select(shift.expand_as(own).flatten(-2))
