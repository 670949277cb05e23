"""What cross-validation returns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import torch
from torch import Tensor
from torch.distributions import Transform

from ..advice.evidence import Evidence, all_targets
from ..aliases import ArrayLike, CriterionName
from ..folds.folds import Folds, rows_of
from ..held_out.provenance import Context
from ..indexing.layout import with_gaps
from ..models.keywords import unstated
from ..routes.base import Predictions
from ..routes.classes import FromRegressions
from ..routes.mixture import mixture
from ..routes.other_units import per_cell, rescaled
from ..routes.stored_predictions import predictions_state, restore_predictions
from ..routes.transformed import Transformed
from ..runtime.lazy import lazy
from ..runtime.precision import full_precision
from ..scores import criteria
from ..scores.verdict import ChiSquare, chi_square
from ..storage import formats
from .comparison import Comparison, compare_two
from .frame import to_frame
from .summarising import describe, summarise
from .summary import Summary

if TYPE_CHECKING:
    import pandas

_PSEUDO: Literal["pseudo"] = unstated("pseudo")


class CVResult:
    """Held-out predictions. :func:`cross_validate` and :func:`fold_residuals` make it.

    There is one entry for each scored (row, fold), sorted by row and then fold, so folds that score every row once
    come back in the order of the data. Below, t is the number of entries. Batch dimensions lead. A multitask model adds
    a last dimension of tasks, in which a missing target gives NaN; its matrices run by entry and then task.

    What a route or a likelihood does not have raises a ``ValueError`` that says so.

    Attributes:
        folds: The :class:`Folds`, which hold the user's labels.
        index: The row of each entry, ``(t,)``.
        fold: The number of each entry's fold, ``(t,)``.
        target: The observations, ``(..., t)``.
        mean: Their held-out predictions, ``(..., t)``. For classes, the probability of class 1.
        residuals: Target − mean, ``(..., t)``.
        variance: The predicted variance of each observation, noise included, ``(..., t)``.
        notes: Anything that a reader of the results must know.
    """

    __module__ = "gpytorch_mfcv"  # the name under which it is pickled

    def __init__(
        self, held: Predictions, folds: Folds, notes: Sequence[str] = (), context: Context | None = None
    ) -> None:
        self._predictions = predictions = held
        context = context or Context()
        is_complete = predictions.layout.distinct_cells == predictions.cells.count
        self._context = context._replace(series=None) if is_complete else context
        self.folds = folds
        self.notes = tuple(notes)
        self.index = predictions.layout.index.clone()
        self.fold = predictions.layout.fold.clone()
        self.target = self._shaped(predictions.target)
        self.mean = self._shaped(predictions.mean)
        self.residuals = self._shaped(predictions.residuals)
        self.variance = self._shaped(predictions.variance)

    @property
    def batch_shape(self) -> torch.Size:
        """The leading dimensions of every figure."""
        return self._predictions.batch

    @lazy
    def latent_mean(self) -> Tensor:
        """The held-out mean of the function f, ``(..., t)``. Under a Gaussian likelihood it equals ``mean``."""
        return self._shaped(self._predictions.latent_mean())

    @lazy
    def latent_variance(self) -> Tensor:
        """The held-out variance of the function f, without any noise, ``(..., t)``."""
        return self._shaped(self._predictions.latent_variance())

    @lazy
    def probabilities(self) -> Tensor:
        """For a Bernoulli, ordinal or Dirichlet model, the held-out probability of each class, ``(t, classes)``."""
        return self._scored.probabilities().clone()

    @lazy
    def _scored(self) -> Predictions:
        """What summaries, rankings and plots judge."""
        return FromRegressions(self._predictions) if self._context.is_dirichlet else self._predictions

    @full_precision
    def covariance(self) -> Tensor:
        """Compute the covariance of all residuals, within and across folds.

        Returns:
            A matrix for each batch member, ``(..., t, t)``.
        """
        covariance = self._predictions.covariance().expand(*self.batch_shape, -1, -1)
        slots = self._predictions.layout.slots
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
            That of the entries with ``fold == j``, ``(..., size, size)``.
        """
        j = self._predictions.folds.position(j)
        layout = self._predictions.layout
        covariance = self._predictions.fold_covariance(j).expand(*self.batch_shape, -1, -1)
        if layout.slots is None:
            return covariance
        own = (self.fold == j).repeat_interleave(self._width)
        return with_gaps(covariance, own.cumsum(0)[layout.slots[layout.values_of(j)]] - 1, int(own.sum()), 2)

    @full_precision
    def score(self, criterion: Criterion = "pseudo") -> Tensor:
        """Score the predictions as :class:`MultiFoldCVLoss` does, without priors or added terms.

        Args:
            criterion: A name or a function, as for the loss. For a variational model give ``"log"``, which is the
                held-out log density under its own likelihood.

        Returns:
            The criterion per scored value, for each batch member. Larger is better. As in GPyTorch, masked targets
            count in the divisor, which they do not in a summary or a ranking.
        """
        criteria.check_criterion(criterion)
        if not callable(criterion):
            return criteria.score(self._predictions, criterion)
        value = criterion(self)
        if not isinstance(value, Tensor):
            raise TypeError(f"a criterion must return a tensor, got a {type(value).__name__}")
        if value.isnan().any():
            raise ValueError("the criterion returned NaN (missing cells of a multitask target are NaN: use nansum)")
        return value

    def standardized(self) -> Tensor:
        """Divide each residual by its standard deviation.

        Returns:
            Values that are standard normal under the model, but correlated, ``(..., t)``.
        """
        self._predictions.require_gaussian("a standardised residual (see quantile_residuals)")
        return self.quantile_residuals()

    def quantile_residuals(self) -> Tensor:
        """Say where each target lies in its predicted distribution, on the scale of a standard normal one.

        Under a Gaussian likelihood these are the standardised residuals. A count spans a range of quantiles, from
        which one is drawn with a private seed. Classes have none.

        Returns:
            Values that are standard normal under the model, ``(..., t)``.
        """
        return self._shaped(self._predictions.quantile_residuals())

    @full_precision
    def whitened(self) -> Tensor:
        """Take the correlations out of the residuals.

        Returns:
            Independent standard normal values under the model, ``(..., rank)``. They do not belong to rows.
        """
        return self._predictions.whitening.values()

    @full_precision
    def chi_square(self) -> ChiSquare:
        """Test the whole model, by the sum of the squared whitened residuals.

        Returns:
            The test of each batch member. It is uninformative after a maximum likelihood fit, which makes it pass.
        """
        return chi_square(self._predictions.whitening.quadratic(), self._predictions.whitening.rank)

    def fold_chi_square(self) -> ChiSquare:
        """Test each fold's residuals against their own covariance.

        Returns:
            The tests, ``(..., folds)``. A fold emptied by a mask has a p-value of 1.
        """
        return chi_square(self._predictions.fold_quadratic, self._predictions.layout.sizes)

    @full_precision
    def scale_estimate(self, method: Literal["cv", "ml"] = "ml") -> Tensor:
        """Estimate the factor on the whole covariance, noise included, that would fit the residuals best.

        Args:
            method: ``"cv"`` is the mean square of the standardised residuals, and ``"ml"`` that of the whitened ones,
                which is the maximum likelihood estimate if every row is scored once.

        Returns:
            The factor for each batch member, as :func:`rescale` takes it.
        """
        predictions = self._predictions
        predictions.require_gaussian("an estimate of the scale")
        if _is_ml(method):
            return predictions.whitening.quadratic() / predictions.whitening.rank
        return (predictions.residuals.square() / predictions.variance).mean(-1)

    @full_precision
    def scale_variance(self, method: Literal["cv", "ml"] = "ml") -> Tensor:
        """Say how uncertain :meth:`scale_estimate` is.

        Args:
            method: As for :meth:`scale_estimate`.

        Returns:
            The variance of the estimate if the true factor is 1. If that is c, multiply by c².
        """
        predictions = self._predictions
        if _is_ml(method):
            return predictions.variance.new_full(predictions.batch, 2 / predictions.whitening.rank)
        weights = predictions.variance.reciprocal().unsqueeze(-1)
        total = weights.mT @ predictions.covariance().square() @ weights
        return 2 * total[..., 0, 0] / predictions.layout.count**2

    def compare(self, other: CVResult, criterion: Literal["pseudo", "log", "mse", "crps"] = _PSEUDO) -> Comparison:
        """Say how much better this model scores than another. To rank several, use :func:`~gpytorch_mfcv.compare`.

        Args:
            other: A result on the same folds and targets.
            criterion: The score, as for :class:`MultiFoldCVLoss`. For a variational model the default is ``"log"``.

        Returns:
            The difference, with its standard error.
        """
        if not isinstance(other, CVResult):
            raise TypeError(f"can compare only with another CVResult, got a {type(other).__name__}")
        if criterion is _PSEUDO:
            return compare_two(self._predictions, other._predictions, None)
        criteria.check_criterion(criterion)
        return compare_two(self._predictions, other._predictions, criterion)

    @full_precision
    def summary(self, level: float = 0.95, worst: int = 5) -> Summary:
        """Check the predictions, and say what is wrong, what to do about it, and how large the errors are.

        Args:
            level: The probability of the intervals whose coverage is reported.
            worst: How many of the worst folds to list.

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
        return summarise(self._scored, self.notes, self._scored_context(), level, worst)

    @full_precision
    def unstandardize(self, mean: float | ArrayLike, std: float | ArrayLike) -> CVResult:
        """Undo a standardisation of the targets.

        Args:
            mean: What was subtracted: a number, or one for each batch member or task.
            std: What they were then divided by, in the same form.

        Returns:
            The same result for the targets ``mean + std * y``.
        """
        scale = per_cell(self._predictions, std, "std")
        shift = per_cell(self._predictions, mean, "mean")
        series = self._context.series
        context = self._context._replace(series=None if series is None else shift + scale * series)
        return CVResult(rescaled(self._predictions, scale, shift), self.folds, self.notes, context)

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
        predictions = Transformed.of(self._scored, transform)
        series = self._context.series
        context = self._context._replace(series=None if series is None else transform(series))
        return CVResult(predictions, self.folds, self.notes, context)

    @full_precision
    def mixture(self, dim: int = -1) -> CVResult:
        """Combine the members of an ensemble, such as the samples of a fully Bayesian model.

        Args:
            dim: The batch dimension that holds the members.

        Returns:
            A Gaussian with the mean and the variance of their equal mixture. It has no covariance across folds.
        """
        mixed = mixture(self._predictions, dim)
        dim = int(dim) % len(self.batch_shape)
        series, inputs = self._context.series, self._context.inputs
        context = self._context._replace(
            series=None if series is None else series.expand(*self.batch_shape, -1).select(dim, 0),
            inputs=None if inputs is None else inputs.expand(*self.batch_shape, -1, -1).select(dim, 0),
            factors=None,
            is_ensemble=False,
            is_dirichlet=False,
        )
        return CVResult(mixed, self.folds, self.notes, context)

    def to_frame(self) -> pandas.DataFrame:
        """Give the predictions to pandas.

        Returns:
            A row for each entry, task and batch member, with its fold's label.
        """
        return to_frame(self._predictions, self.folds.labels, self._context)

    def __repr__(self) -> str:
        return f"CVResult({describe(self._scored)})"

    def __getstate__(self) -> dict[str, Any]:
        state = {"folds": self.folds, "notes": self.notes, "context": self._context.state()}
        return formats.stamped(state | {"held": predictions_state(self._predictions)})

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = formats.opened(state, "result")
        predictions = restore_predictions(state["held"], rows_of(state["folds"]))
        CVResult.__init__(self, predictions, state["folds"], state["notes"], Context.from_state(state["context"]))

    @property
    def _width(self) -> int:
        return self._predictions.cells.width

    def _shaped(self, values: Tensor) -> Tensor:
        return self._predictions.layout.shaped(values)

    def _scored_context(self) -> Context:
        context = self._context
        if not context.is_dirichlet:
            return context
        series = None if context.series is None else context.series.argmax(0).to(context.series.dtype)
        inputs = None if context.inputs is None else context.inputs.reshape(-1, *context.inputs.shape[-2:])[0]
        return context._replace(series=series, inputs=inputs)


Criterion: TypeAlias = CriterionName | Callable[[CVResult], Tensor]


def predictions_of(result: CVResult) -> Predictions:
    return result._predictions


def as_classifier(result: CVResult) -> CVResult:
    """That of a Dirichlet model as the result of one classifier. Any other is left as it is."""
    if not (isinstance(result, CVResult) and result._context.is_dirichlet):
        return result
    return CVResult(result._scored, result.folds, result.notes, result._scored_context()._replace(is_dirichlet=False))


def evidence_of(result: CVResult) -> Evidence:
    return Evidence(result._predictions, result._context)


def context_of(result: CVResult) -> Context:
    return result._context


def amend(result: CVResult, **fields: Any) -> CVResult:
    """Change what a result knows of its model and its data, in place."""
    result._context = result._context._replace(**fields)
    return result


def series_of(result: CVResult) -> Tensor:
    """The targets of all rows, ``(*batch, rows, tasks)``, with NaN where the result does not know them."""
    return all_targets(result._predictions, result._context)


def _is_ml(method: str) -> bool:
    if method not in ("cv", "ml"):
        raise ValueError(f"unknown method {method!r}: give 'cv' or 'ml'")
    return method == "ml"
