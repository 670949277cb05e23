"""A model's hyperparameters as a table, in the units of the user's data."""

from __future__ import annotations

import torch
from gpytorch import means
from gpytorch.models import GP
from torch import Tensor

from ..models import transforms
from ..models.kernels import stock
from ..models.kernels.stock import kernel_columns
from ..models.parameters import ParameterRef, parameter_refs
from ..models.rescaling import distinct_scale_parameters
from .scores.table import Table, listed

MOST_SHOWN = 12  # At most this many values of one parameter are shown.


@torch.no_grad()
def hyperparameter_table(model: GP) -> Table:
    """List the hyperparameters of a copy in train mode. What BoTorch's transforms did is undone."""
    refs = [ref for ref in parameter_refs(model) if not ref.is_variational]
    values = {id(ref.raw): ref.value for ref in refs}
    kept = []
    if hasattr(model, "input_transform") and not _undo_input_transform(model, values):
        kept.append("lengths are those of the transformed inputs")
    along: dict[int, list[str]] = {}
    if isinstance(getattr(model, "input_scale", None), Tensor):  # It is an estimator's model.
        names = model.input_names or [f"input {i}" for i in range(model.input_scale.shape[-1])]
        columns = _stretch_lengths(model, model.input_scale, values)
        if model.input_names:
            along = {key: [names[i] for i in own] for key, own in columns.items()}
        knees = getattr(model, "input_knee", torch.zeros(0)).tolist()
        softened = [f"{names[i]}, with c = {knee:.3g}" for i, knee in enumerate(knees) if knee]
        kept += [f"lengths are those of asinh(x / c) for {'; '.join(softened)}"] if softened else []
    if hasattr(model, "outcome_transform") and not _undo_outcome_transform(model, refs, values):
        kept.append("means and variances are those of the transformed targets")
    rows = []
    for ref in refs:
        rows += _rows(ref, values[id(ref.raw)], along.get(id(ref.raw)))
    caption = "An outputscale and a noise are variances."
    caption += f" Here {', and '.join(kept)}." if kept else ""
    return Table("Hyperparameters" + ("" if kept else ", in the units of the data"), ["", "value"], rows, caption)


def _rows(ref: ParameterRef, value: Tensor, names: list[str] | None) -> list[list[str]]:
    """Give a parameter one row or, if it has a value along each of some named columns, a row for each."""
    title = ref.title + ("" if ref.raw.requires_grad else " (frozen)")
    if names is None:
        return [[title, _text(ref, value)]]
    distinct = list(dict.fromkeys(names))
    if value.shape[-1] != len(names):
        return [[f"{listed(distinct, MOST_SHOWN)}: {title}", _text(ref, value)]]
    rows = []
    for name in distinct:
        own = value[..., [i for i, other in enumerate(names) if other == name]]
        rows.append([f"{name}: {title}", _text(ref, _collapsed(own))])
    return rows


def _collapsed(values: Tensor) -> Tensor:
    """Keep one value along the last dimension, if they are all equal."""
    return values[..., :1] if (values == values[..., :1]).all() else values


def _text(ref: ParameterRef, value: Tensor) -> str:
    if ref.is_feature:
        return f"{value.numel():,} numbers"
    shown = ", ".join(f"{x:.4g}" for x in value.flatten()[:MOST_SHOWN].tolist())
    return shown + (f" and {value.numel() - MOST_SHOWN:,} more" if value.numel() > MOST_SHOWN else "")


def _undo_input_transform(model: GP, values: dict[int, Tensor]) -> bool:
    """Undo it if it shifts and scales each column, and say whether it does."""
    raw = (getattr(model, "train_inputs", None) or [None])[0]
    seen = None if raw is None else model.transform_inputs(raw)
    if raw is None or seen is None or seen.shape != raw.shape:
        return False
    scale = (raw.std(-2, keepdim=True) / seen.std(-2, keepdim=True)).nan_to_num(1.0, posinf=1.0)
    centred = [x - x.mean(-2, keepdim=True) for x in (raw, seen)]
    if ((centred[0] - scale * centred[1]).abs() > 1e-3 * centred[0].abs().amax(-2, keepdim=True)).any():
        return False
    _stretch_lengths(model, scale, values)
    return True


def _stretch_lengths(model: GP, scale: Tensor, values: dict[int, Tensor]) -> dict[int, list[int]]:
    """Put the lengths in the units of their columns, and list those. One length for several scales becomes several."""
    along = {}
    for kernel, columns in kernel_columns(model, torch.arange(scale.shape[-1], device=scale.device)):
        for name, power in stock.inherited_entry(kernel).lengths.items():
            key = id(getattr(kernel, name))
            values[key] = values[key] * _collapsed(scale[..., columns]) ** power
            along[key] = columns.tolist()
    return along


def _undo_outcome_transform(model: GP, refs: list[ParameterRef], values: dict[int, Tensor]) -> bool:
    """Undo it if it shifts and scales all values of a batch member alike, and say whether it does."""
    targets = getattr(model, "train_targets", None)
    if targets is None:
        return False
    x = model.train_inputs[0]
    units = transforms.outcome_units(model, targets, targets.ndim == x.ndim, model.transform_inputs(x))
    if units is None or any((part != part[..., :1]).any() for part in units):
        return False
    scale, shift = (part[..., 0] for part in units)
    for parameter in distinct_scale_parameters(model):
        factor = scale.square().reshape(scale.shape + (1,) * parameter.dimensions)
        values[id(parameter.ref.raw)] = values[id(parameter.ref.raw)] * factor**parameter.power
    for ref in refs:
        if isinstance(ref.module, means.ConstantMean):
            values[id(ref.raw)] = shift + scale * ref.value
    return True
