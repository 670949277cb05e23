"""The copy that a fit works on, so that the user's model changes only once the fit has succeeded."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from gpytorch import Module
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.models import GP
from torch import Tensor

from .._support.shadow import own_copy, shadow, uncompiled
from ..aliases import Keywords, TrendLike
from ..folds.cells import Cells
from .trend import read_basis


@dataclass
class WorkingCopy:
    """An exact model in train mode, with the trend and the likelihood's keywords for its rows."""

    model: GP
    trend: TrendLike = None
    keywords: Keywords = field(default_factory=dict)

    @classmethod
    def of(cls, model: GP, trend: TrendLike = None, keywords: Keywords | None = None) -> WorkingCopy:
        return cls(shadow(model, own_copy).train(), trend, dict(keywords or {}))

    def take(self, rows: np.ndarray, cells: Cells) -> WorkingCopy:
        """Make a further copy with some of the rows. Its transforms stay as they were."""
        model = shadow(self.model, own_copy)
        index = torch.as_tensor(rows, device=model.train_targets.device)
        inputs = tuple(x.index_select(-2, index) for x in model.train_inputs)
        targets = model.train_targets.detach().index_select(-2 if cells.tasks else -1, index)
        model.set_train_data(inputs, targets, strict=False)
        keywords = {name: rows_of_keyword(value, index, cells.rows) for name, value in self.keywords.items()}
        part = WorkingCopy(model, _trend_for(self.trend, index, cells), keywords)
        if (noise := self.noise(cells)) is not None:
            part.set_noise(noise.to(index.device)[..., _values_in(index, cells, cells.interleaved)], cells)
        return part

    def noise(self, cells: Cells) -> Tensor | None:
        """Return the variances that were given for each value, if any were."""
        noise = self.keywords.get("noise")
        if noise is None and self._keeps_noise(cells):
            return self.model.likelihood.noise_covar.noise.detach()
        return noise

    def set_noise(self, noise: Tensor | None, cells: Cells) -> None:
        self.keywords.pop("noise", None)
        if self._keeps_noise(cells):
            self.model.likelihood.noise_covar.noise = noise
        elif noise is not None:
            self.keywords["noise"] = noise

    def _keeps_noise(self, cells: Cells) -> bool:
        """Say whether the likelihood holds the fixed noise. A multitask model takes it only as a keyword."""
        return isinstance(self.model.likelihood, FixedNoiseGaussianLikelihood) and not cells.tasks


def rows_of_keyword(value: Any, rows: Tensor, count: int) -> Any:
    """Select some rows of a likelihood's keyword, if it has a value for each of ``count`` rows."""
    shape = getattr(value, "shape", ())
    if not isinstance(value, Tensor | np.ndarray) or count not in shape:
        return value
    index = rows.to(value.device) if isinstance(value, Tensor) else rows.cpu().numpy()
    return value[(slice(None),) * shape.index(count) + (index,)]


def _values_in(rows: Tensor, cells: Cells, interleaved: bool = True) -> Tensor:
    tasks = torch.arange(cells.width, device=rows.device)
    return (rows[:, None] * cells.width + tasks if interleaved else tasks[:, None] * cells.rows + rows).flatten()


def _trend_for(trend: TrendLike, rows: Tensor, cells: Cells) -> TrendLike:
    if trend is None or callable(trend) or isinstance(trend, str):
        return trend
    basis = read_basis(trend, rows.device).detach()
    return basis[..., rows if basis.shape[-2] == cells.rows else _values_in(rows, cells), :]


def adopt(model: GP, copy: torch.nn.Module) -> None:
    """Give a model the parameters and the buffers of its copy. Every module keeps its mode."""
    modes = [(module, module.training) for module in model.modules()]
    was_training = model.training
    model.train()  # This drops caches, and gives BoTorch its raw inputs back.
    with torch.no_grad():
        _take(model, copy)
    model.train(was_training)
    for module, mode in modes:
        module.training = mode


def _take(module: torch.nn.Module, copy: torch.nn.Module) -> None:
    """Copy the fitted parameters and the buffers of a working copy into the user's module."""
    module = uncompiled(module)
    for name, parameter in module.named_parameters(recurse=False):
        if parameter.requires_grad:
            # A tensor that was made in inference mode may be changed only there.
            with torch.inference_mode(parameter.is_inference()), torch.no_grad():
                parameter.copy_(getattr(copy, name))
            parameter.grad = None
    for name, buffer in copy.named_buffers(recurse=False):  # These hold learnt statistics and random features.
        own = module._buffers.get(name)
        module._buffers[name] = buffer.detach().to(buffer.dtype if own is None else own.dtype, copy=True)
    for name, child in module.named_children():
        _take(child, getattr(copy, name))
    if isinstance(module, Module):
        module._clear_cache()
