"""The result of a cross-validation."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Transform

from .._support.host import on_host
from .._support.lazy import lazy
from .._support.precision import full_precision
from .._support.storage import formats
from ..aliases import ArrayLike, CriterionName, FoldsLike, LabelsLike, State
from ..fitting.outside import from_predictions
from ..folds.batches import with_gaps
from ..folds.folds import Folds, as_folds, folds_of, rows_of
from ..held_out import conversions, criteria
from ..held_out.conversions import mixture
from ..held_out.joint import Whitening
from ..held_out.record import HeldOut
from ..held_out.stored import held_out_state, restore_held_out
from .advice.evidence import Evidence, all_targets
from .comparison import Comparison, compare_two
from .frame import scores_by, to_frame
from .scores.verdict import ChiSquare, chi_square
from .summarising import describe, summarise
from .summary import Summary

if TYPE_CHECKING:
    import pandas


class CVResult:
    """Held-out predictions. :func:`cross_validate`, :func:`fold_residuals` and :meth:`from_predictions` make it.

    There is one entry for each scored (row, fold), sorted by row and then fold, so folds that score every row once
    come back in the order of the data. Below, t is the number of entries. Batch dimensions lead. A multitask model adds
    a last dimension of tasks, in which a missing target gives NaN; its matrices run by entry and then task.

    ``covariance``, ``correlation``, ``whitened``, ``chi_square`` and the estimates of the scale check the Gaussian
    model at its fitted values. So they come from the closed form, even if the predictions were calibrated, or were
    refitted under ``refit="auto"``. ``standardized``, ``fold_covariance``, ``fold_chi_square`` and the criterion
    ``"pseudo"`` follow a refit, but not a calibration. Under a transform that is not linear there are no covariances,
    and the tests and the estimates of the scale are those of the transformed targets.

    What a route, a likelihood or a model does not have raises a ``ValueError`` that says so.

    Attributes:
        folds: The :class:`Folds`, which hold the user's labels.
        index: The row of each entry, ``(t,)``.
        fold: The number of each entry's fold, ``(t,)``.
        target: The observations, ``(..., t)``.
        mean: Their held-out predictions, ``(..., t)``. For classes it is the mean of the class's number, which with two
            classes is the probability of class 1. With more, read ``probabilities``.
        residuals: The targets less the means, ``(..., t)``. For more than two classes without an order, it is the
            probability of the wrong classes.
        notes: Anything that a reader of the results must know.
    """

    __module__ = "gpytorch_mfcv"  # the name under which it is pickled

    def __init__(self, held: HeldOut, folds: Folds) -> None:
        self._held = held
        self.folds = folds
        self.notes = held.notes
        self.index = held.layout.index.clone()
        self.fold = held.layout.fold.clone()
        self.target = self._shaped(held.target)
        self.mean = self._shaped(held.predictive.mean)
        self.residuals = self._shaped(held.residuals)
        if held.predictive.has_spread:  # It is read now, since the model may change later.
            self.variance = self._shaped(held.predictive.variance)

    @classmethod
    def from_predictions(
        cls,
        target: ArrayLike,
        folds: FoldsLike,
        *,
        mean: ArrayLike | None = None,
        variance: float | ArrayLike | None = None,
        probabilities: ArrayLike | None = None,
    ) -> CVResult:
        """Make a result from held-out predictions that were made elsewhere, to summarise, plot or rank them.

        The predictions have an entry for each scored (row, fold), sorted by row and then by fold. For folds that score
        every row once, that is the order of the rows. A pandas Series or frame is matched to ``target`` by its index.
        Each prediction must have been made without its fold's held-out rows.

        Args:
            target: The observation of every row, scored or not: a number, or the name of a class.
            folds: The folds under which the predictions were made: anything that :class:`Folds` takes.
            mean: For numbers, the predictions.
            variance: The predicted variance of each observation, noise included, or one for all. With it the
                distributions are normal. Without it there are no intervals and no log score.
            probabilities: For classes, a column for each in sorted order, or named after it in a frame. Of two
                classes, one column is enough: the second, or the one that it is named after.

        Returns:
            The result.

        Example:
            >>> from gpytorch_mfcv import CVResult
            >>> result = CVResult.from_predictions([1.0, 2, 4, 5], ["a", "a", "b", "b"], mean=[2, 2, 3, 3])
            >>> result.summary().mae.item()
            1.0
        """
        held = from_predictions(target, lambda y: rows_of(as_folds(folds, len(y), y=y)), mean, variance, probabilities)
        return cls(held, folds_of(held.folds))

    @lazy
    def variance(self) -> Tensor:
        """The predicted variance of each observation, noise included, ``(..., t)``. Point predictions have none."""
        return self._shaped(self._held.predictive.variance)

    @property
    def batch_shape(self) -> torch.Size:
        """The leading dimensions of every figure."""
        return self._held.batch

    @lazy
    def latent_mean(self) -> Tensor:
        """The held-out mean of the function f, ``(..., t)``. Under a Gaussian likelihood it equals ``mean``."""
        return self._shaped(self._held.predictive.unwarped.latent_mean())

    @lazy
    def latent_variance(self) -> Tensor:
        """The held-out variance of the function f, without any noise, ``(..., t)``."""
        return self._shaped(self._held.predictive.unwarped.latent_variance())

    @lazy
    def probabilities(self) -> Tensor:
        """For a classifier, the held-out probability of each class, ``(t, classes)``."""
        return self._held.probabilities.clone()

    @property
    def _whitening(self) -> Whitening:
        what = "the covariance across folds, which 'joint', whitening and the 'ml' scale need,"
        return self._held.closed_form.on_model_scale.gaussian(what).whitening

    @full_precision
    def covariance(self) -> Tensor:
        """Compute the covariance of all residuals, within and across folds.

        Returns:
            A matrix for each batch member, ``(..., t, t)``.
        """
        joint = self._held.closed_form.gaussian("the covariance across folds")
        covariance = joint.covariance().expand(*self.batch_shape, -1, -1)
        slots = self._held.layout.slots
        return covariance if slots is None else with_gaps(covariance, slots, self._width * len(self.index), 2)

    def correlation(self) -> Tensor:
        """Compute the correlation of all residuals, within and across folds.

        Returns:
            A matrix for each batch member, ``(..., t, t)``.
        """
        covariance = self.covariance()
        scale = covariance.diagonal(dim1=-2, dim2=-1).nan_to_num(1.0).rsqrt()
        return covariance * scale.unsqueeze(-1) * scale.unsqueeze(-2)

    @full_precision
    def fold_covariance(self, j: int) -> Tensor:
        """Compute the covariance of one fold's residuals.

        Args:
            j: The number of the fold, from 0.

        Returns:
            The covariance of the entries with ``fold == j``, ``(..., size, size)``.
        """
        j = self._held.folds.position(j)
        layout = self._held.layout
        covariance = self._held.uncalibrated.fold_covariance(j).expand(*self.batch_shape, -1, -1)
        if layout.slots is None:
            return covariance
        own = (self.fold == j).repeat_interleave(self._width)
        slots_in_fold = own.cumsum(0)[layout.slots[layout.values_of(j)]] - 1
        return with_gaps(covariance, slots_in_fold, int(own.sum()), 2)

    @full_precision
    def score(self, criterion: Criterion = "pseudo") -> Tensor:
        """Score the predictions as :class:`MultiFoldCVLoss` does, without priors or added terms.

        Args:
            criterion: A name, a mapping or a function, as for the loss. For a variational model give ``"log"``, which
                is the held-out log density under its own likelihood.

        Returns:
            The criterion per scored value, for each batch member. Larger is better. As in GPyTorch, masked targets
            count in the divisor, which they do not in a summary or a ranking.
        """
        if not callable(criterion):
            return criteria.score(self._held, criteria.weights_of(criterion))
        value = criterion(self)
        if not isinstance(value, Tensor):
            raise TypeError(f"a criterion must return a tensor, got a {type(value).__name__}")
        if value.isnan().any():
            raise ValueError("the criterion returned NaN (missing cells of a multitask target are NaN: use nansum)")
        return value

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Give a central interval for each held-out observation, from its predicted distribution.

        Classes and point predictions have none.

        Args:
            level: The probability of each interval. That of a count includes its ends, and so holds at least this.

        Returns:
            The lower and the upper ends, each ``(..., t)``.
        """
        low, high = self._held.predictive.interval(level)
        return self._shaped(low), self._shaped(high)

    def standardized(self) -> Tensor:
        """Divide each residual by its standard deviation.

        Returns:
            Values that are standard normal under the model, but correlated, ``(..., t)``.
        """
        predictive = self._held.uncalibrated.predictive
        if not predictive.is_normal:
            raise predictive.lacks("a standardised residual (see quantile_residuals)")
        return self._shaped(predictive.quantile_residual())

    def quantile_residuals(self) -> Tensor:
        """Say where each target lies in its predicted distribution, on the scale of a standard normal one.

        Under a Gaussian likelihood these are the standardised residuals. A count spans a range of quantiles, from
        which one is drawn with a private seed. Classes have none.

        Returns:
            Values that are standard normal under the model, ``(..., t)``.
        """
        return self._shaped(self._held.predictive.quantile_residual())

    @full_precision
    def whitened(self) -> Tensor:
        """Take the correlations out of the residuals.

        Returns:
            Independent standard normal values under the model, ``(..., rank)``. They do not belong to rows.
        """
        return self._whitening.values()

    @full_precision
    def chi_square(self) -> ChiSquare:
        """Test the whole model, by the sum of the squared whitened residuals.

        Returns:
            The test of each batch member. It is uninformative after a maximum likelihood fit, which makes it pass.
        """
        return chi_square(self._whitening.quadratic(), self._whitening.rank)

    def fold_chi_square(self) -> ChiSquare:
        """Test each fold's residuals against their own covariance.

        Returns:
            The tests, ``(..., folds)``. A fold emptied by a mask has a p-value of 1.
        """
        return chi_square(self._held.uncalibrated.fold_densities().fold_quadratic, self._held.layout.sizes)

    @full_precision
    def scale_estimate(self, method: Literal["cv", "ml"] = "ml") -> Tensor:
        """Estimate the factor on the whole covariance, noise included, that would fit the residuals best.

        Args:
            method: ``"cv"`` is the mean square of the standardised residuals, and ``"ml"`` that of the whitened ones,
                which is the maximum likelihood estimate if every row is scored once.

        Returns:
            The factor for each batch member, as :func:`rescale` takes it.
        """
        predictive = self._held.closed_form.predictive.unwarped
        if not predictive.is_normal:
            raise predictive.lacks("an estimate of the scale")
        if _is_ml(method):
            return self._whitening.quadratic() / self._whitening.rank
        return (predictive.errors().square() / predictive.variance).mean(-1)

    @full_precision
    def scale_variance(self, method: Literal["cv", "ml"] = "ml") -> Tensor:
        """Say how uncertain :meth:`scale_estimate` is.

        Args:
            method: As for :meth:`scale_estimate`.

        Returns:
            The variance of the estimate if the true factor is 1. If that is c, multiply by c².
        """
        held = self._held.closed_form.on_model_scale
        if _is_ml(method):
            return self.mean.new_full(held.batch, 2 / self._whitening.rank)
        joint = held.gaussian("the covariance across folds")
        weights = joint.variance.reciprocal().unsqueeze(-1)
        total = weights.mT @ joint.covariance().square() @ weights
        return 2 * total[..., 0, 0] / held.layout.count**2

    def compare(
        self, other: CVResult, criterion: Literal["pseudo", "log", "mse", "crps"] | Mapping[str, float] | None = None
    ) -> Comparison:
        """Say how much better this model scores than another. To rank several, use :func:`~gpytorch_mfcv.compare`.

        Args:
            other: A result on the same folds and targets.
            criterion: The score, as for :class:`MultiFoldCVLoss`. The default is that of
                :func:`~gpytorch_mfcv.compare`.

        Returns:
            The difference, with its standard error.
        """
        if not isinstance(other, CVResult):
            raise TypeError(f"can compare only with another CVResult, got a {type(other).__name__}")
        return compare_two(self._held, other._held, None if criterion is None else criteria.checked(criterion))

    @full_precision
    def summary(self, level: float = 0.95, worst: int | None = None) -> Summary:
        """Check the predictions, and say what is wrong, what to do about it, and how large the errors are.

        Args:
            level: The probability of the intervals whose coverage is reported.
            worst: How many of the worst folds to list. By default five are kept, and printed only by ``details()``
                or when a finding points at them.

        Returns:
            The advice and the figures, which print as text or, in a notebook, as HTML.

        Example:
            >>> import torch
            >>> from gpytorch_mfcv import cross_validate
            >>> from gpytorch_mfcv.estimators import GPRegressor
            >>> x = torch.rand(100, 2, dtype=torch.float64)
            >>> y = (3 * x).sum(-1).sin() + 0.1 * torch.randn(100)
            >>> model = GPRegressor(trend=None).fit(x, y).model_  # or any ExactGP
            >>> site = torch.arange(100) // 5
            >>> summary = cross_validate(model, site).summary()
            >>> "flattered" in summary.flags
            False
        """
        return summarise(self._held, level, 5 if worst is None else worst, shows_worst=worst is not None)

    @full_precision
    def scores(self, by: Literal["fold", "horizon"] | LabelsLike, level: float = 0.95) -> pandas.DataFrame:
        """Give the figures of the summary for each fold, each horizon or each of any labels.

        Args:
            by: ``"fold"``, ``"horizon"``, or one label for each row of the data. A horizon is a row's time less its
                fold's cutoff. It is a timedelta for dates, but counts periods, and months if the rows are monthly
                and the folds were given in months. Forecasting folds that know no times count rows.
            level: The probability of the intervals whose coverage is reported.

        Returns:
            A row for each group that is scored, and for each batch member and task. The columns are the ``count`` of
            held-out values, and those figures of :class:`Summary` that the predictions have.

        Example:
            >>> from gpytorch_mfcv import CVResult, Folds
            >>> folds = Folds.forecasts(range(6), horizon=2, k=2)
            >>> result = CVResult.from_predictions(range(6), folds, mean=[1, 1, 3, 3])
            >>> result.scores("horizon")["rmse"].to_dict()
            {1: 1.0, 2: 2.0}
        """
        return scores_by(self._held, by, level)

    @full_precision
    def unstandardize(self, mean: float | ArrayLike, std: float | ArrayLike) -> CVResult:
        """Undo a standardisation of the targets.

        Args:
            mean: What was subtracted: a number, or one for each batch member or task.
            std: What they were then divided by, in the same form.

        Returns:
            The same result for the targets ``mean + std * y``.
        """
        scale = per_cell(self._held, std, "std")
        shift = per_cell(self._held, mean, "mean")
        return CVResult(conversions.in_units(self._held, scale, shift), self.folds)

    @full_precision
    def transformed(self, transform: Transform) -> CVResult:
        """Give a Gaussian model's predictions in the units of t(y), such as those of log y in the units of y.

        Args:
            transform: A monotone ``torch.distributions.Transform`` from the model's targets to yours.

        Returns:
            A result that can be summarised, and ranked beside a model of t(y). Its means and variances are those of
            the transformed distributions, and its log scores include the Jacobian. Its ``latent_mean`` and
            ``latent_variance`` stay on the model's scale, and it has no covariances.
        """
        return CVResult(conversions.warped(self._held, transform), self.folds)

    @full_precision
    def mixture(self, dim: int = -1) -> CVResult:
        """Combine the members of an ensemble, such as the samples of a fully Bayesian model.

        Args:
            dim: The batch dimension that holds the members.

        Returns:
            A Gaussian with the mean and the variance of their equal mixture. It has no covariance across folds.
        """
        return CVResult(mixture(self._held, dim), self.folds)

    def to_frame(self) -> pandas.DataFrame:
        """Give the predictions to pandas.

        Returns:
            A row for each entry, task and batch member, with its fold's label.
        """
        return to_frame(self._held, self.folds.labels)

    def __repr__(self) -> str:
        return f"CVResult({describe(self._held)})"

    def __getstate__(self) -> State:
        return formats.stamped({"folds": self.folds, "held": held_out_state(self._held)})

    def __setstate__(self, state: State) -> None:
        state = formats.opened(state, "result")
        CVResult.__init__(self, restore_held_out(state["held"], rows_of(state["folds"])), state["folds"])

    @property
    def _width(self) -> int:
        return self._held.cells.width

    def _shaped(self, values: Tensor) -> Tensor:
        return self._held.layout.shaped(values)


Criterion: TypeAlias = CriterionName | Mapping[str, float] | Callable[[CVResult], Tensor]


def held_out_of(result: CVResult) -> HeldOut:
    return result._held


def with_closed_form(refitted: CVResult, fixed: CVResult) -> CVResult:
    """Let a refitted result keep the closed form of one at fixed hyperparameters, if that has one."""
    held, closed = held_out_of(refitted), held_out_of(fixed).closed_form
    if closed.joint is None:
        return refitted
    basis = closed if held.basis is None else replace(held.basis, basis=closed)
    return CVResult(replace(held, basis=basis), refitted.folds)


def evidence_of(result: CVResult) -> Evidence:
    return Evidence(result._held)


def series_of(result: CVResult) -> Tensor:
    """Give the targets of all rows, ``(*batch, rows, tasks)``, with NaN where the result does not know them."""
    return all_targets(result._held)


def _is_ml(method: str) -> bool:
    if method not in ("cv", "ml"):
        raise ValueError(f"unknown method {method!r}: give 'cv' or 'ml'")
    return method == "ml"


def per_cell(held: HeldOut, given: float | ArrayLike, name: str) -> Tensor:
    """Give each cell its value. The argument broadcasts against the targets, or has one for each member and task."""
    cells = held.cells
    values = given if isinstance(given, Tensor) else torch.tensor(np.array(on_host(given), dtype=float), device="cpu")
    values = values.detach().to(held.residuals)
    tasks = (cells.width,) if cells.tasks else ()
    shape = (*held.batch, cells.rows, *tasks)
    single = (*held.batch, 1, *tasks)
    if values.numel() == 1:
        values = values.reshape(())
    elif values.squeeze().shape == tuple(size for size in single if size > 1):
        values = values.reshape(single)
    if values.ndim > len(shape) or any(a not in (1, b) for a, b in zip(values.shape[::-1], shape[::-1], strict=False)):
        raise ValueError(f"{name} has shape {tuple(values.shape)}, which does not broadcast to the targets' {shape}")
    # Batch dimensions that it does not have stay out, since members may share a covariance.
    values = values.expand(*values.shape[: -1 - len(tasks)], cells.rows, *tasks)
    values = cells.select(values.flatten(-2) if tasks else values)
    if not values.isfinite().all() or (name == "std" and not (values > 0).all()):
        rule = "finite and positive" if name == "std" else "finite"
        raise ValueError(f"{name} must be {rule}, got {given}")
    return values
