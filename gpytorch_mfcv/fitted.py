"""The function ``fit``, and the :class:`Fitted` that it returns."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, overload

import numpy as np
import torch
from gpytorch import Module
from gpytorch.distributions import MultivariateNormal
from gpytorch.models import AbstractModelList
from torch import Tensor

from ._support.precision import full_precision
from ._support.problems import warn
from ._support.process import muted
from ._support.progress import showing
from ._support.storage import formats
from .aliases import ArrayLike, FoldsLike, InputsLike, LabelsLike, State, TrendLike
from .approximate.neighbors.neighborhoods import Neighbors
from .cross_validation import Request, assess_fit, keeping_copies, read_refit
from .fitting.choice import given, subject_of, subject_to_train
from .fitting.fit import Fit, FitHolder, Kept, Way, can_be_repeated, modules_of, note_end, unfitted
from .fitting.recipe import Recipe, Refit, last_criterion
from .fitting.subject import Rows, Subject
from .folds.batches import layout_of
from .folds.checks import check_folds
from .folds.fold_rows import FoldRows
from .folds.folds import as_folds, folds_of, freeze, read_groups, rows_of
from .held_out.criteria import NameOrWeights
from .held_out.record import Caller, HeldOut, Names
from .models.history import Snapshot, together
from .models.keywords import refuse
from .models.trend import name_of
from .prediction import predict
from .results.calibration.calibration import Calibration, calibration_table, learns_from_refits, note_on_few
from .results.calibration.cases import sample_of
from .results.hyperparameters import hyperparameter_table
from .results.marginals import Marginals
from .results.result import Criterion, CVResult
from .results.scores.table import Table, paragraph
from .tables.copies import Copies
from .tables.frames import check_order


@dataclass(frozen=True)
class _UserCriterion:
    """A user's criterion, adapted to take the held-out predictions that a fit works with in place of a result."""

    function: Callable[[CVResult], Tensor]

    @classmethod
    def or_name(cls, criterion: Criterion | NameOrWeights) -> _UserCriterion | NameOrWeights:
        return cls(criterion) if callable(criterion) else criterion

    def __call__(self, held: HeldOut) -> Tensor:
        return CVResult(held, folds_of(held.folds)).score(self.function)


class Fitted(Fit):
    """A fitted model, with all that its fit was given. :func:`fit` makes it, and it prints as text or HTML.

    It answers with the values of its own fit, even after a later :func:`fit` of the same model. If the model or its
    data have been changed in any other way, except by :func:`rescale`, it refuses to answer.

    Attributes:
        model: The model that was given to :func:`fit`, and not a copy.
        converged: Whether every stage of the fit reached an optimum.
        notes: The warnings that the fit gave.
        trend: The trend of the fit.
        neighbors: The neighbours of the fit.
        folds: The folds that the model was fine-tuned on, or ``None``.
    """

    __module__ = "gpytorch_mfcv"  # the name under which it is pickled

    def __init__(self, fit: Fit) -> None:
        vars(self).update(vars(fit))
        note_end(self)
        self.folds = None if self._tuned_on is None else folds_of(self._tuned_on)

    @property
    def value(self) -> Tensor:
        """The objective of the last stage on all rows, as :class:`MultiFoldCVLoss` gave it when the fit ended.

        After a fit by minibatches it is computed when first read, which takes one pass over the data.
        """
        if not isinstance(self._value, Tensor):
            self._value = self._value()
        return self._value

    def cross_validate(
        self,
        folds: FoldsLike = None,
        *,
        groups: LabelsLike | None = None,
        refit: bool | Literal["auto"] = "auto",
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> CVResult:
        """Assess the model, with the trend, the neighbours or the data of the fit.

        Args:
            folds: Anything that :class:`Folds` takes. By default, ten random folds.
            groups: One label per row, as for :func:`~gpytorch_mfcv.cross_validate`.
            refit: Repeat the whole fit, fine-tuning included, on each fold's training rows, from the values that the
                model had before :func:`fit`. Then nothing that is fitted has seen the held-out rows. By default
                that is done after any fine-tuning, and wherever the RMSE would otherwise be 2% or more too small.
                ``False`` gives the closed form at the fitted values.
            n_jobs: If there are refits, as for :func:`~gpytorch_mfcv.cross_validate`.
            progress: Whether to show a progress bar. By default, one appears in a long run.

        Returns:
            The held-out predictions.
        """
        return assess_fit(self, Request(folds, groups, progress, Caller("fit")), refit, n_jobs)

    def calibrate(
        self, folds: FoldsLike = None, *, groups: LabelsLike | None = None, refit: bool | Literal["auto"] = "auto"
    ) -> Fitted:
        """Learn from held-out errors how to make intervals, or the probabilities of classes, right on new data.

        The width of the intervals then follows the inputs and the prediction, and their tails are those of the errors.
        The function and its means stay as they are. It takes an exact GP of one output, or a classifier.

        Args:
            folds: Folds that mimic the prediction you will make: anything that :class:`Folds` takes. By default, ten
                random folds. With too few rows or folds it does little, and warns.
            groups: One label per row, as for :func:`~gpytorch_mfcv.cross_validate`.
            refit: Whether to learn from the errors of refits. By default that is done after fine-tuning, in forecasts
                and for very few rows. Other errors are enlarged by as much as they are expected to be too small.

        Returns:
            A new fit of the same model, in place of any earlier calibration. Its ``predict`` gives :class:`Marginals`
            for ``observation_noise=True``, and its ``cross_validate`` calibrates each fold without that fold's errors.

        Example:
            >>> import torch
            >>> from gpytorch_mfcv.estimators import GPRegressor
            >>> x = torch.rand(300, 1, dtype=torch.float64)
            >>> y = x[:, 0] * torch.randn(300)
            >>> fitted = GPRegressor().fit(x, y).fitted_  # or any fit
            >>> new = torch.tensor([[0.1], [0.9]])
            >>> low, high = fitted.calibrate("loo").predict(new, observation_noise=True).interval()
            >>> bool(2 * (high - low)[0] < (high - low)[1])
            True
        """
        return calibrated(self, folds, groups, Names(), read_refit(refit, None))

    def predict(
        self, x: InputsLike, *, observation_noise: bool | float | ArrayLike = False, **per_row: object
    ) -> MultivariateNormal | Marginals:
        """Predict at new inputs, with the trend and the neighbours of the fit.

        Args:
            x: The new inputs, with the columns of the training inputs.
            observation_noise: By default the function is predicted. ``True`` predicts new observations, and so for a
                classifier gives probabilities. An exact model also takes variances in the units of the targets.
            **per_row: For a variational model, the likelihood's values for the new rows, such as an exposure. They
                imply ``observation_noise=True``.

        Returns:
            The posterior, or else the distribution of each point on its own: with neighbours, under a transform that is
            not linear, and for the observations of a variational or a calibrated model.
        """
        if not subject_of(self.model).takes_values_of_new_rows:
            refuse(per_row, "predict of an exact model's fit")
        options: dict[str, Any] = per_row
        return predict(self, x, observation_noise=observation_noise, **options)

    def __repr__(self) -> str:
        return "\n\n".join([*self._opening(), *(table.text() for table in self._tables())])

    def _repr_html_(self) -> str:
        return "".join([*map(paragraph, self._opening()), *(table.html() for table in self._tables())])

    def _opening(self) -> list[str]:
        """Write the lines that stand above the table of hyperparameters."""
        parts = [type(self.model).__name__, "converged" if self.converged else "not converged"]
        if self.trend is not None:
            parts.append(f"trend={name_of(self.trend)!r}" if name_of(self.trend) else "with a trend")
        if hasattr(self.model, "held_trend") and self.model.seasons:  # It is an estimator's model.
            parts.append(f"seasons: {' and '.join(self.model.seasons)}")
        if self.neighbors is not None:
            parts.append(f"neighbors={self.neighbors}")
        if self._way is not None:
            parts.append(f"route: {self._way.describe()}")
        if self.folds is not None:
            parts.append(f"fine-tuned on {len(self.folds)} folds")
        if self._calibration is not None:
            parts.append("calibrated")
        title = f"Fitted({', '.join(parts)})"
        if self._after is None:
            return [title]
        what = subject_of(self.model).objective if self.folds is None else "criterion of the fine-tuning"
        values = ", ".join(f"{x:.4g}" for x in self.value.flatten().tolist())
        few = () if self._calibration is None else note_on_few(self._calibration.cases)
        return [title, *self.notes, *few, f"The value (the {what} for each row, with any priors) is {values}."]

    def _tables(self) -> list[Table]:
        tables = []
        if self._after is not None and self._after.fits(modules_of(self)) and self._after.parameters:
            tables.append(hyperparameter_table(self._after.restored(modules_of(self))))
        if self._calibration is not None:
            tables.append(calibration_table(self._calibration))
        return tables

    def __getstate__(self) -> State:
        state = {name: getattr(self, name) for name in ("model", "converged", "notes", "trend", "neighbors", "folds")}
        snapshots = [
            None if snapshot is None else tuple(snapshot)
            for snapshot in (self._before, self._after, self._calibrated_at)
        ]
        private: dict[str, Any] = {"_value": self.value, "_keywords": self._keywords}
        private["way"] = None if self._way is None else tuple(self._way)
        private["copies"] = None if self._copies is None else tuple(self._copies)
        private["calibration"] = None if self._calibration is None else self._calibration.state()
        return formats.stamped(state | private | {"recipe": _recipe_state(self._recipe), "snapshots": snapshots})

    def __setstate__(self, state: State) -> None:
        state = formats.opened(state, "fit")
        plain = state.pop("recipe")
        snapshots = [None if fields is None else Snapshot(*fields) for fields in state.pop("snapshots")]
        self._before, self._after, self._calibrated_at = snapshots
        way = state.pop("way")
        self._way = None if way is None else Way(*way)
        copies = state.pop("copies")
        self._copies = None if copies is None else Copies(*copies)
        calibration = state.pop("calibration")
        self._calibration = None if calibration is None else Calibration.from_state(calibration)
        vars(self).update(state, _problems=(), _kept=Kept())
        self._tuned_on = None if self.folds is None else rows_of(self.folds)
        self._recipe = None
        if plain is not None:
            arguments = plain | {"criterion": _UserCriterion.or_name(plain["criterion"])}
            self._recipe = Recipe(self.trend, self.neighbors, folds=self._tuned_on, **arguments)


@overload
def fit(
    model: AbstractModelList,
    folds: FoldsLike = ...,
    criterion: Criterion | None = ...,
    trend: TrendLike = ...,
    **options: object,
) -> list[Fitted]: ...


@overload
def fit(  # type: ignore[overload-cannot-match]  # Mypy cannot tell GPyTorch's classes apart.
    model: Module | Fitted | FitHolder,
    folds: FoldsLike = ...,
    criterion: Criterion | None = ...,
    trend: TrendLike = ...,
    **options: object,
) -> Fitted: ...


@full_precision  # type: ignore[misc]
def fit(
    model: Module | Fitted | FitHolder,
    folds: FoldsLike = None,
    criterion: Criterion | None = None,
    trend: TrendLike = None,
    *,
    groups: LabelsLike | None = None,
    neighbors: Neighbors | None = None,
    batch_size: int | None = None,
    starts: int | None = None,
    progress: bool | None = None,
    data: tuple[InputsLike, ArrayLike] | None = None,
    likelihood: Module | None = None,
    **unknown: object,
) -> Fitted | list[Fitted]:
    """Fit a model's hyperparameters in place: by likelihood and then, if folds are given, by cross-validation.

    The fit tries the present values and several starting points on the scales of the data, so inputs and targets may
    be in any units. It gives the same result on every call, honours priors, constraints and frozen parameters, and
    leaves the model's mode and the global random state alone. If it fails or is interrupted, the model is as it was.
    It warns if it does not converge, or if a bound holds it back. For targets with a variance below 0.1, it lowers
    GPyTorch's default floor of 1e-4 under the noise in proportion. Exact copies of rows count once.

    Args:
        model: An ``ExactGP`` with its training data, a list of them, or one of BoTorch's. A variational GP is fitted by
            its evidence lower bound, together with its variational distribution, and takes no folds, trend or
            neighbours. A :class:`Fitted`, or the model of a fitted estimator, is fitted again.
        folds: Folds that mimic the prediction you will make, to fine-tune on: anything that :class:`Folds` takes.
            By default there is no fine-tuning.
        criterion: What fine-tuning maximises, as for :class:`MultiFoldCVLoss`. By default it is
            ``{"log": 0.5, "marginal": 0.5}``. Under one that ignores the variances, such as ``"mse"``, the fit also
            makes the intervals as wide as the errors on these folds.
        trend: A linear model whose coefficients are estimated, as for :class:`MultiFoldCVLoss`. The likelihood is
            then the restricted one (REML).
        groups: One label per row, as in scikit-learn: alone, with a number of folds, or with a splitter.
        neighbors: Predict each value from this many nearest rows, or from :class:`Informative` ones. They are searched
            for again as the kernel changes.
        batch_size: With ``neighbors``, the rows that each step of Adam scores. By default, more than 10,000 rows are
            fitted by minibatches of 512, and fewer all at once by L-BFGS-B. Minibatches have a private seed.
        starts: How many starting points to run from; 1 is a single run. By default five are tried, and those that
            fall behind are dropped.
        progress: Whether to show a progress bar. By default, one appears in a long run.
        data: The training inputs and targets of a variational model, which does not keep them.
        likelihood: The likelihood of a variational model, unless the model holds it as ``model.likelihood``.
        **unknown: The keywords of that likelihood, such as an exposure for each row. Any other keyword is an error
            that says what to write instead.

    Returns:
        The fit, whose ``cross_validate`` and ``predict`` use the same trend and neighbours. A list of models gives a
        list of them.

    Example:
        >>> import torch
        >>> import gpytorch
        >>> from gpytorch_mfcv import fit
        >>> x = torch.rand(100, 2, dtype=torch.float64)
        >>> class GP(gpytorch.models.ExactGP):
        ...     def __init__(self, x, y):
        ...         super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        ...         self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel())
        ...
        ...     def forward(self, x):
        ...         return gpytorch.distributions.MultivariateNormal(0 * x[:, 0], self.kernel(x))
        >>> model = GP(x, x.sum(-1).sin() + 0.1 * torch.randn(100)).double()
        >>> site = torch.arange(100) // 5
        >>> fitted = fit(model)
        >>> fitted.converged
        True
        >>> fitted.cross_validate(site).residuals.shape
        torch.Size([100])
    """
    subject = subject_to_train(model, trend, neighbors, given(data, likelihood, unknown))
    subject.check_fit({"folds": folds, "groups": groups, "criterion": criterion, "batch_size": batch_size})
    chosen = last_criterion(folds is not None or groups is not None, criterion)
    recipe = Recipe(subject.trend, subject.neighbors, starts, batch_size, _UserCriterion.or_name(chosen))
    for name, labels in {"folds": folds, "groups": groups}.items():
        check_order(labels, name, model._index if isinstance(model, FitHolder) else None)
    frozen = freeze(folds)
    fits = _fit(subject, recipe, progress, frozen, groups)
    if isinstance(model, FitHolder):
        return model._take(fits[0])
    return fits[0] if subject.members() is None else fits


@full_precision
def fit_by(model: Module, recipe: Recipe, progress: bool | None = None) -> Fitted:
    """Fit one exact model by a recipe without folds. That can ask for steps which only estimators take."""
    (fitted,) = _fit(subject_of(model, recipe.trend, recipe.neighbors), recipe, progress)
    return fitted


def _fit(
    subject: Subject, recipe: Recipe, progress: bool | None, folds: FoldsLike = None, groups: LabelsLike | None = None
) -> list[Fitted]:
    with torch.inference_mode(False), showing(progress):
        return list(map(Fitted, subject.fit(recipe, lambda rows: _read_folds(rows, folds, groups))))


@full_precision
def calibrated(
    fitted: Fitted, folds: FoldsLike, groups: LabelsLike | None, names: Names, refit: bool | Literal["auto"] = "auto"
) -> Fitted:
    """Do the work of :meth:`Fitted.calibrate`. An estimator also knows the names of its columns and classes."""
    twin = Fitted.__new__(Fitted)
    vars(twin).update(vars(fitted), _calibration=None, _calibrated_at=None)
    subject = replace(subject_of(twin), is_for_calibration=True, shares_factor=True)
    with torch.no_grad(), showing(None):
        subject.check_calibration()
        rows = subject.rows()
        chosen = _read_folds(rows, keeping_copies(folds, groups, subject.copies, rows.cells.rows), groups)
        caller = Caller("fit", names=names, is_calibrated=True)
        kept = np.arange(chosen.n) if subject.copies is None else subject.copies.others(chosen.n)
        scored = chosen if subject.copies is None else chosen.among(kept)
        scored = scored if subject.neighbors is None else sample_of(scored)  # Neighbours take their time for each row.
        held = subject.without_copies().hold_out(scored, None, caller)
        is_worth_it = refit == "auto" and can_be_repeated(twin) and learns_from_refits(held, twin.folds is not None)
        if refit is True or is_worth_it:
            model, keywords, recipe = unfitted(twin)
            recipe = recipe if subject.copies is None else recipe.among(kept)
            with muted():  # The fit has said what is wrong with the model.
                how = Refit(recipe, is_unasked=refit == "auto")
                held = (
                    replace(subject, model=model, keywords=keywords, kept=None)
                    .without_copies()
                    .hold_out(scored, how, caller)
                )
        calibration = Calibration.of(held)
        cases = calibration.cases._replace(row=kept[calibration.cases.row])
        calibration = calibration._replace(folds=chosen, cases=cases)
    for note in note_on_few(calibration.cases):
        warn(note)
    twin._calibration = calibration
    twin._calibrated_at = Snapshot.of(together(subject.model, subject.keywords.get("likelihood")))
    return twin


def _read_folds(rows: Rows, folds: FoldsLike, groups: LabelsLike | None) -> FoldRows:
    chosen = rows_of(as_folds(folds, rows.cells.rows, rows.x, read_groups(groups), rows.y))
    check_folds(chosen, layout_of(chosen, rows.cells, rows.device), rows.inputs)
    return chosen


def _recipe_state(recipe: Recipe | None) -> dict[str, object] | None:
    """Return the arguments that a fit stores nowhere else, or ``None`` if the user's criterion cannot be pickled."""
    if recipe is None:
        return None
    criterion = recipe.criterion.function if isinstance(recipe.criterion, _UserCriterion) else recipe.criterion
    try:
        pickle.dumps(criterion)
    except (pickle.PicklingError, AttributeError, TypeError):
        return None
    names = ("starts", "batch_size", "exact_rows", "tries_rough_part")
    return {name: getattr(recipe, name) for name in names} | {"criterion": criterion}
