"""Held-out predictions and predicted distributions as plain data, and back."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._support.problems import Problem
from ..aliases import State
from ..approximate.neighbors.from_neighbors import FromNeighbors
from ..approximate.variational.predictive import UnderLikelihood
from ..exact.methods import METHODS
from ..exact.system import restore_system
from ..folds.cells import Cells
from ..folds.fold_rows import FoldRows
from .categorical import Categorical
from .conversions import classifier_of
from .dependence import Dependence
from .joined import Joined
from .joint import Joint, Margins, ScaledJoint
from .normal import Normal, Student
from .predictive import Affine, Point, Predictive
from .record import Caller, HeldOut, Names, Provenance, Route
from .tabulated import Tabulated, numbers_of
from .warped import Warped

KINDS: dict[str, type[Predictive]] = {
    kind.kind: kind for kind in (Point, Normal, Student, Categorical, Warped, UnderLikelihood, Affine, Joined)
}


def predictive_state(predictive: Predictive) -> State:
    def stored(value: object) -> object:
        if isinstance(value, list):
            return list(map(stored, value))
        return predictive_state(value) if isinstance(value, Predictive) else value

    return {"kind": predictive.kind} | {name: stored(value) for name, value in predictive.fields().items()}


def restore_predictive(state: State, joint: Joint | None = None) -> Predictive:
    def restored(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(restored, value))
        return restore_predictive(value, joint) if isinstance(value, dict) and "kind" in value else value

    if state["kind"] == Margins.kind:
        assert joint is not None
        return Margins(joint)
    return KINDS[state["kind"]](**{name: restored(value) for name, value in state.items() if name != "kind"})


def held_out_state(held: HeldOut) -> State:
    dependence = held.measure() if held.joint is None else None  # A joint distribution keeps its own.
    return {
        "predictive": predictive_state(held.predictive),
        "joint": None if held.joint is None else _joint_state(held.joint),
        "dependence": None if dependence is None else tuple(dependence),
        "constant_mean": held.constant_mean,
        "route": held.route._asdict() | {"problems": list(map(tuple, held.route.problems))},
        "provenance": _provenance_state(held),
        "basis": None if held.basis is None else held_out_state(held.basis),
    }


def restore_held_out(state: State, folds: FoldRows) -> HeldOut:
    """Rebuild held-out predictions. Nothing is factorised until something beyond the stored numbers is asked for."""
    basis = state["basis"]
    return replace(_without_basis(state, folds), basis=None if basis is None else restore_held_out(basis, folds))


def _without_basis(state: State, folds: FoldRows) -> HeldOut:
    route = Route(**state["route"])
    route = route._replace(problems=tuple(Problem(*own) for own in state["route"]["problems"]))
    fields = state["provenance"]["caller"]
    caller = Caller(**fields)._replace(names=Names(**fields["names"]))
    provenance = Provenance(**state["provenance"])._replace(caller=caller)
    with torch.no_grad():
        if state["joint"] is None:
            dependence = None if state["dependence"] is None else Dependence(*state["dependence"])
            predictive = restore_predictive(state["predictive"])
            return HeldOut.of_rows(folds, predictive, route, provenance, lambda: dependence, state["constant_mean"])
        joint = _restore_joint(state["joint"], folds)
        if state["predictive"] is None:  # The joint distribution is that of a regression for each class.
            return replace(classifier_of(HeldOut.of_joint(joint, route)), provenance=provenance)
        predictive = restore_predictive(state["predictive"], joint)
    return replace(HeldOut.of_joint(joint, route, provenance), predictive=predictive)


def _provenance_state(held: HeldOut) -> State:
    provenance = held.provenance
    if held.layout.distinct_cells == held.cells.count:  # The scored targets are then the whole series.
        provenance = provenance._replace(series=None)
    caller = provenance.caller
    if caller.holds == "rival" and provenance.inputs is not None:  # Its table may hold what its model never reads.
        ranks = torch.stack(list(map(_ranks, provenance.inputs.T)), -1)
        provenance = provenance._replace(inputs=ranks, has_ranks=True)
    return provenance._asdict() | {"caller": caller._asdict() | {"names": caller.names._asdict()}}


def _ranks(column: Tensor) -> Tensor:
    """Number the different values in order, which is all that the checks read. Only a flag starts at 0."""
    is_flag = ((column == 0) | (column == 1)).all()
    return (column.unique(return_inverse=True)[1] + ~is_flag).to(column.dtype)


def _joint_state(joint: Joint) -> State:
    """Store a joint distribution by what it was computed from or, if that is not kept, by its numbers."""
    unscaled = joint
    units = []
    while isinstance(unscaled, ScaledJoint):
        units.append((unscaled.cell_scale, unscaled.cell_shift))
        unscaled = unscaled.inner
    source = unscaled.source()
    cells = joint.cells
    return {
        "cells": (cells.rows, cells.tasks, cells.interleaved, cells.observed),
        "approach": joint.approach,
        "source": source,
        "numbers": numbers_of(joint) if source is None else unscaled.stored_numbers(),
        "units": [] if source is None else units[::-1],
    }


def _restore_joint(state: State, folds: FoldRows) -> Joint:
    """Rebuild a joint distribution from what :func:`_joint_state` stored."""
    cells = Cells(*state["cells"])
    source = state["source"]
    joint: Joint
    if source is None:
        return Tabulated(folds, cells, state["numbers"], state["approach"])
    if source["method"] == "neighbours":
        joint = FromNeighbors.from_source(source, folds, cells)
    else:
        joint = METHODS[source["method"]](restore_system(source["system"], cells), folds, source["noise"])
    vars(joint).update(state["numbers"])
    for scale, shift in state["units"]:
        joint = ScaledJoint(joint, scale, shift)
    return joint
