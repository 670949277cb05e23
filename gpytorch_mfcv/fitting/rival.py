"""Any scikit-learn estimator or pipeline, which is cloned and fitted to each fold's training rows."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from .._support.host import on_host, to_numpy
from .._support.lazy import cached
from .._support.problems import Problem, warn
from ..folds.batches import layout_of
from ..folds.cells import Cells
from ..folds.fold_rows import FoldRows
from ..held_out.categorical import Categorical
from ..held_out.predictive import Point, Predictive
from ..held_out.record import Caller, HeldOut, Names, Provenance
from ..models.keywords import refuse
from ..tables.frames import cells_of, check_order, column_names, columns_of, is_frame, pandas_index
from .fit import FitHolder
from .optimise.minimiser import Tick
from .outside import Origins, Targets, note_on_zeros, read_probabilities, read_regression
from .recipe import Recipe, Refit
from .refit.loop import FitError, FoldFit, Refits, Refitted, check_jobs
from .subject import Rows, Subject

HOST = torch.device("cpu")
MOST_COLUMNS = 200  # A result keeps the inputs for its checks only up to this many columns.


class EstimatorError(FitError, ValueError):
    """An estimator failed in a fold. This is also a ``ValueError``, as that is what scikit-learn's users catch."""


def is_estimator(model: object) -> bool:
    return not isinstance(model, torch.nn.Module | type) and hasattr(model, "get_params") and hasattr(model, "fit")


class _Data(NamedTuple):
    """The user's inputs and targets in the form in which the estimator gets them, and the targets as we read them."""

    x: Any
    y: Any
    targets: Targets
    groups: np.ndarray | None


class Rival(Subject):
    """An estimator with its data. It can be assessed, but we neither fit it to all rows nor predict with it."""

    @property
    def assesses_itself(self) -> bool:
        return "data" not in self.keywords and hasattr(self.model, "cross_validate")

    def refit_for(self, refit: bool | Callable[..., object] | None, n_jobs: int | None) -> Refit:
        if refit not in (None, True):
            raise ValueError(
                f"with data=, a {self._name} is cloned and fitted by its own fit in every fold, so drop refit="
            )
        check_jobs(n_jobs, True)
        return Refit(Recipe(), n_jobs)

    def rows(self) -> Rows:
        x, targets = self._data.x, self._data.targets
        return Rows(Cells(len(targets.given)), HOST, (), x if _is_table(x) else None, targets.given)

    def hold_out(self, folds: FoldRows, refit: Refit | None, caller: Caller) -> HeldOut:
        from sklearn import get_config

        assert refit is not None
        x, targets = self._data.x, self._data.targets
        refits = Refits(folds, layout_of(folds, Cells(folds.n), HOST))
        work = partial(_fit_fold, self.model, self._data, folds.without_cache(), get_config(), next(iter(refits.pools)))
        with torch.enable_grad():
            found = refits.run(work, refit.n_jobs, [[j] for j in sorted(refits.pools)])
        found = _of_one_kind(found, folds)
        device = next(iter(found.predictions.values())).mean.device
        layout = layout_of(folds, Cells(folds.n), device)
        series = torch.tensor(targets.numbers, device=device)
        predictive = found.joined(layout, series[layout.cell])
        route = found.route._replace(notes=(*found.route.notes, *note_on_zeros(predictive)))
        inputs, columns = _inputs_for_checks(x)
        classes = None if targets.classes is None else targets.classes.tolist()
        caller = Caller("rival", names=Names(columns, classes, pandas_index(x)))
        provenance = Provenance(caller, series, None if inputs is None else torch.tensor(inputs, device=device))
        return HeldOut.of_rows(folds, predictive, route, provenance)

    @property
    def _name(self) -> str:
        return type(self.model).__name__

    @cached
    def _data(self) -> _Data:
        """Check the arguments, and read the pair given as ``data=``."""
        keywords = dict(self.keywords)
        data = keywords.pop("data", None)
        for name, value in {"trend": self.trend, "neighbors": self.neighbors}.items():
            if value is not None:
                raise ValueError(f"{name}= is for a GPyTorch model, and does not go with a {self._name}")
        refuse(keywords, f"cross_validate of a {self._name}")
        if not isinstance(data, tuple | list) or len(data) != 2:
            raise TypeError(f"a {self._name} is fitted in each fold, so it needs data=(X, y) of all rows")
        kind = _tag(self.model, lambda tags: tags.estimator_type)
        has_classes = kind == "classifier" or (kind != "regressor" and hasattr(self.model, "predict_proba"))
        x = on_host(data[0]) if isinstance(data[0], torch.Tensor) else data[0]
        x = x.tocsr() if hasattr(x, "tocsr") else x  # Not every sparse format can give its rows.
        targets = Targets.of(data[1], "y", has_classes)
        count = x.shape[0] if hasattr(x, "shape") else len(x)
        if count != len(targets.given):
            raise ValueError(f"X has {count:,} rows and y has {len(targets.given):,}: give one target for each row")
        check_order(data[1], "y", pandas_index(x))
        return _Data(x, targets.for_a_fit(data[1]), targets, self.groups)


def _fit_fold(
    estimator: Any, data: _Data, folds: FoldRows, config: dict[str, Any], first: int, chunk: list[int], tick: Tick
) -> list[FoldFit]:
    """Fit a clone of the estimator to one fold's training rows, and predict the fold.

    Args:
        config: The user's configuration of scikit-learn, which another thread or process does not have.
        first: The fold that reports what is wrong with the estimator itself.
    """
    from sklearn import clone, config_context
    from sklearn.utils import _safe_indexing
    from sklearn.utils.metadata_routing import get_routing_for_object

    (j,) = chunk
    training, scored = folds.training(j), np.array(folds.scored.part(j))
    known, new = (_safe_indexing(data.x, rows) for rows in (training, scored))
    if _tag(estimator, lambda tags: tags.input_tags.pairwise):  # The columns of X are rows too.
        known, new = (_safe_indexing(x, training, axis=1) for x in (known, new))
    origins = Origins(folds, scored, np.full(len(scored), j))
    name = type(estimator).__name__
    classes = data.targets.classes
    problems = [Problem("frozen estimator")] if j == first and _is_frozen(estimator) else []
    try:
        with config_context(**config):
            fitted = clone(estimator)
            for part in (fitted, *fitted.get_params().values()):
                if isinstance(part, FitHolder):
                    part._keep_rows(training, folds.n)
            routed = {}
            may_route = data.groups is not None and config["enable_metadata_routing"]
            if may_route and get_routing_for_object(fitted).consumes("fit", ["groups"]):
                routed["groups"] = _safe_indexing(data.groups, training)
            fitted.fit(known, _safe_indexing(data.y, training), **routed)
            # A stack or a search has its methods only once it is fitted.
            if classes is None and hasattr(fitted, "predict"):
                return [FoldFit({j: _regression(fitted, new, origins)}, problems)]
            if classes is not None and hasattr(fitted, "predict_proba"):
                return [FoldFit({j: _classes(fitted, new, origins, classes)}, problems)]
    except Exception as error:
        raise EstimatorError(f"the {name} failed in {folds.name(j)}: {type(error).__name__}: {error}") from error
    if classes is None:
        raise TypeError(f"a {name} has no predict method: end the pipeline with a regressor or a classifier")
    raise TypeError(
        f"this {name} has no predict_proba, and classes are scored by their probabilities: wrap it in "
        "sklearn.calibration.CalibratedClassifierCV"
    )


def _regression(fitted: Any, x: Any, origins: Origins) -> Predictive:
    """Predict with a fitted regressor, pipeline or search, with the fullest distribution that it can give."""
    from sklearn.gaussian_process import GaussianProcessRegressor

    *transformers, last = _steps(fitted)
    is_ours = isinstance(last, FitHolder)
    if not is_ours and "return_std" not in inspect.signature(last.predict).parameters:
        return read_regression(fitted.predict(x), None, origins, HOST)
    for transformer in transformers:
        x = transformer.transform(x)
    if is_ours:  # Its distribution need not be normal.
        return last._predictive(x)
    mean, deviation = map(to_numpy, last.predict(x, return_std=True))
    variance = np.copysign(deviation**2, deviation)
    if isinstance(last, GaussianProcessRegressor):  # Its deviation is that of the function, without the noise.
        variance = variance + np.mean(last.alpha) * np.square(last._y_train_std)
    return read_regression(mean, None if (variance == 0).any() else variance, origins, HOST)


def _steps(fitted: Any) -> list[Any]:
    """List the transformers that new rows go through, and then the estimator that predicts."""
    if hasattr(fitted, "best_estimator_"):
        return _steps(fitted.best_estimator_)
    if not hasattr(fitted, "steps"):
        return [fitted]
    *first, last = (step for _, step in fitted.steps)
    return [*(step for step in first if hasattr(step, "transform")), *_steps(last)]


def _classes(fitted: Any, x: Any, origins: Origins, classes: np.ndarray) -> Predictive:
    """Read a classifier's probabilities. A class that the fold's training rows lack gets 0."""
    table = np.zeros((len(origins.row), len(classes)))
    given = to_numpy(fitted.predict_proba(x))
    table[:, np.searchsorted(classes, fitted.classes_)] = given
    return Categorical(torch.tensor(read_probabilities(table, origins), device=HOST))


def _of_one_kind(found: Refitted, folds: FoldRows) -> Refitted:
    """Keep only the means of all folds, if one of them predicted a standard deviation of 0."""
    points = [j for j, part in found.predictions.items() if not part.has_spread]
    if len(points) in (0, len(found.predictions)):
        return found
    note = f"A standard deviation of 0 was predicted in {folds.names(points)}, so only the means are assessed."
    warn(note)
    means = {j: Point(part.mean) for j, part in found.predictions.items()}
    return found._replace(predictions=means, route=found.route._replace(notes=(*found.route.notes, note)))


def _tag(estimator: Any, read: Callable[[Any], object]) -> object:
    """Read one of scikit-learn's tags, which another library's estimator may lack."""
    try:
        return read(estimator.__sklearn_tags__())
    except AttributeError:
        return None


def _is_frozen(estimator: Any) -> bool:
    """Say whether any part is one that scikit-learn neither clones nor fits."""
    from sklearn.frozen import FrozenEstimator

    return any(isinstance(part, FrozenEstimator) for part in (estimator, *estimator.get_params().values()))


def _is_table(x: object) -> bool:
    """Say whether the inputs are a table. A pipeline may also take a sparse matrix, or a list of anything."""
    return len(getattr(x, "shape", ())) == 2 and not hasattr(x, "tocsr")


def _inputs_for_checks(x: Any) -> tuple[np.ndarray | None, list[str] | None]:
    """Turn a table into numbers, with their names, for the checks of the noise and for the baseline of a panel."""
    if not _is_table(x) or x.shape[1] > MOST_COLUMNS:
        return None, None
    names = column_names(x)
    columns = []
    for number, given in enumerate(columns_of(x) if is_frame(x) else to_numpy(x).T):
        values = cells_of(given)
        if values.dtype.kind in "mM":
            values = np.where(np.isnat(values), np.nan, values.astype(np.int64))
        try:
            values = values.astype(float)
        except (TypeError, ValueError):
            values = np.unique(np.fromiter(map(str, values), object), return_inverse=True)[1].astype(float)
            if names is not None:
                names[number] += ", sorted as text"
        is_known = np.isfinite(values)
        columns.append(np.where(is_known, values, np.median(values[is_known]) if is_known.any() else 0.0))
    return np.column_stack(columns), names
