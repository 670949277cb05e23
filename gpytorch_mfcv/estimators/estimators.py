"""The regressor and the classifier."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, Literal

import numpy as np
import torch
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import DirichletClassificationLikelihood, GaussianLikelihood
from gpytorch.means import ConstantMean, ZeroMean
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_consistent_length, check_is_fitted, column_or_1d, validate_data
from torch import Tensor
from torch.distributions import ExpTransform

from ..advice.flattered import flattered
from ..aliases import ArrayLike, FoldsLike, LabelsLike
from ..cross_validation import Request, assess_fit
from ..fitted import Fitted, fit
from ..held_out.categorical import Categorical
from ..held_out.normal import Normal
from ..held_out.predictive import Predictive, check_level
from ..held_out.provenance import Caller, Names
from ..held_out.warped import Warped
from ..models.inputs import column_names
from ..models.keywords import plain_flag
from ..models.trend import DEGREES
from ..results.marginals import Marginals, marginals_of
from ..results.result import CVResult, as_classifier, evidence_of
from ..routes.neighbors.rule import Neighbors, describe
from ..runtime.host import to_numpy
from ..storage import formats
from ..subjects.refit.jobs import check_jobs
from .columns import Encoding, Table, refuse_missing
from .model import Polynomial, TableGP, kernel_for, scaled_columns

# The most rows for the exact route. Neighbours stand in well for it along few columns, and so take over sooner there.
EXACT_ROWS, EXACT_ROWS_IF_WIDE = 3000, 6000
FEW_COLUMNS = 4
NEIGHBORS = 30
PREDICTED_AT_ONCE = 4000  # on the exact route


class _Estimator(BaseEstimator):
    """What the two share."""

    kernel: Kernel | None
    starts: int | None
    device: str | torch.device | None

    def cross_validate(
        self,
        folds: FoldsLike = None,
        *,
        groups: LabelsLike | None = None,
        refit: bool | Literal["auto"] = "auto",
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> CVResult:
        """Predict each fold of the table that the estimator was fitted to from its other rows.

        Args:
            folds: Anything that :class:`~gpytorch_mfcv.Folds` takes. By default, ten random folds.
            groups: One label per row: alone, with a number of folds, or with a splitter.
            refit: Whether to scale and fit again in each fold. By default that is done where the rows are so few that
                the result would otherwise be flagged ``"flattered"``.
            n_jobs: If there are refits, how many folds joblib fits at once; -1 for every core.
            progress: Whether to show a progress bar. By default, one appears in a long run.

        Returns:
            The held-out predictions, in the units of the targets and with the table's index and names.
        """
        check_is_fitted(self, msg="this %(name)s is not fitted: call its fit, or cross_validate(it, data=(X, y))")
        refit = plain_flag(refit)
        if not isinstance(refit, bool) and refit != "auto":
            raise ValueError(f"refit must be True, False or 'auto', got {refit!r}")
        classes = list(self.classes_) if hasattr(self, "classes_") else None
        caller = Caller("estimator", names=Names(self._encoding.names, classes, self._index))
        check_jobs(n_jobs, refit is not False)
        request = Request(folds, groups, progress, caller)
        if refit is not True:
            result = as_classifier(assess_fit(self.fitted_, request, False, None))
            if refit is False or not flattered(evidence_of(result).parts[0]):
                return self._in_own_terms(result)
            request = request._replace(folds=result.folds, groups=None)
        return self._in_own_terms(as_classifier(assess_fit(self.fitted_, request, True, n_jobs)))

    def _in_own_terms(self, result: CVResult) -> CVResult:
        """Turn a result of the GPyTorch model into one in the units of the user's targets."""
        return result

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if "_encoding" in state:
            state["_encoding"] = self._encoding.state()
        return formats.stamped(state)

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = formats.opened(state, "estimator")
        if "_encoding" in state:
            state["_encoding"] = Encoding.from_state(state["_encoding"])
        super().__setstate__(state)

    def _read(self, X: ArrayLike, y: ArrayLike) -> tuple[Table, Encoding, np.ndarray]:
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None")
        table = Table.of(X, 2, self)
        targets = column_or_1d(to_numpy(y), warn=True)
        check_consistent_length(table.columns[0], targets)
        refuse_missing(targets, _target_name(y), table)
        return table, Encoding(table, column_names(X)), targets

    def _fit(self, X: ArrayLike, table: Table, encoding: Encoding, model: TableGP, trend: Any, neighbors: Any) -> None:
        """Nothing is kept unless the fit succeeds."""
        rows = len(table.columns[0])
        if isinstance(neighbors, str) and neighbors == "auto":
            most = EXACT_ROWS if len(table.columns) <= FEW_COLUMNS else EXACT_ROWS_IF_WIDE
            neighbors = NEIGHBORS if rows > most else None
        fitted: Any = fit(model, trend=trend, neighbors=neighbors, starts=self.starts)
        validate_data(self, X, skip_check_array=True)
        self.fitted_: Fitted = fitted
        self.model_ = model.eval()
        self.neighbors_ = neighbors
        self.route_ = "exact" if neighbors is None else describe(neighbors)
        self._encoding = encoding
        self._index = table.index

    def _model(self, table: Table, encoding: Encoding, y: Tensor, likelihood: Any, mean: Any) -> TableGP:
        kernel = kernel_for(self.kernel, encoding, y.shape[:-1]).cpu()
        is_scaled = scaled_columns(kernel, encoding).to(y.device)
        x = torch.as_tensor(encoding.encode(table), device=y.device)
        return TableGP(x, y, likelihood.to(x), mean.to(x), kernel.to(x), is_scaled)

    @torch.no_grad()
    def _predictions(self, X: ArrayLike, with_noise: bool) -> tuple[Tensor, Tensor]:
        """Predict the means and the variances, on the model's own scale."""
        check_is_fitted(self)
        table = Table.of(X, 1, self)
        validate_data(self, X, skip_check_array=True, reset=False)
        if (ordered := self._encoding.ordered(X)) is not X:
            table = Table.of(ordered, 1, self)
        x = torch.as_tensor(self._encoding.encode(table), device=self.model_.train_targets.device)

        def parts() -> Iterator[tuple[Tensor, Tensor]]:
            for rows in x.split(PREDICTED_AT_ONCE if self.neighbors_ is None else len(x)):
                prediction = self.fitted_.predict(rows, observation_noise=with_noise)
                covariance = getattr(prediction, "lazy_covariance_matrix", None)  # whose own variance has a floor
                yield (
                    prediction.mean,
                    prediction.variance if covariance is None else covariance.diagonal(dim1=-2, dim2=-1),
                )

        mean, variance = (torch.cat(column, -1) for column in zip(*parts(), strict=True))
        return mean, variance.clamp_min(0)


class GPRegressor(RegressorMixin, _Estimator):
    """A Gaussian process for a table of numbers, flags, dates and categories, in any units.

    Args:
        kernel: A GPyTorch kernel, which is copied. It addresses columns by their position in ``X``, and sees them
            standardised; but a column along which it has a period keeps its units, which for dates are days. By
            default, Matérn 5/2 with a lengthscale for each column.
        trend: ``"constant"``, ``"linear"`` or ``"quadratic"`` in the numbers and dates, or ``None`` for a mean of 0.
        transform: ``"log"`` models the logarithm of the targets. Predictions and results stay in their own units.
        neighbors: As for :func:`~gpytorch_mfcv.fit`. By default there are none up to a few thousand rows, and then 30.
        starts: As for :func:`~gpytorch_mfcv.fit`.
        device: Where the model is kept. By default, on torch's default device.

    Attributes:
        model_: The GPyTorch model, which holds the encoded columns and the targets or their logarithms.
        fitted_: Its :class:`~gpytorch_mfcv.Fitted`, which prints the hyperparameters.
        neighbors_, route_: The neighbours that were chosen, and the same in words.

    Example:
        >>> from sklearn.datasets import load_diabetes
        >>> from gpytorch_mfcv.estimators import GPRegressor
        >>> X, y = load_diabetes(return_X_y=True)
        >>> model = GPRegressor().fit(X[:100, :4], y[:100])
        >>> model.predict_interval(X[100:103, :4]).shape, model.route_
        ((3, 2), 'exact')
    """

    __module__ = "gpytorch_mfcv.estimators"  # the name under which it is pickled

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        trend: Literal["constant", "linear", "quadratic"] | None = "constant",
        transform: Literal["log"] | None = None,
        neighbors: Neighbors | Literal["auto"] | None = "auto",
        starts: int | None = None,
        device: str | torch.device | None = None,
    ) -> None:
        self.kernel = kernel
        self.trend = trend
        self.transform = transform
        self.neighbors = neighbors
        self.starts = starts
        self.device = device

    @property
    def transform(self) -> Literal["log"] | None:
        """Set it as any other parameter, and read it with ``get_params``."""
        raise AttributeError(
            "scikit-learn takes whatever has a 'transform' for a transformer: read get_params()['transform'] instead"
        )

    @transform.setter
    def transform(self, value: Literal["log"] | None) -> None:
        self.__dict__["transform"] = value

    def get_params(self, deep: bool = True) -> dict[str, object]:
        """Give the parameters.

        Args:
            deep: Whether to include those of parameters that are estimators. None of them is.

        Returns:
            The value of each argument of the constructor, by its name.
        """
        return {name: vars(self)[name] for name in self._get_param_names()}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = vars(self)["transform"] is not None
        return tags

    def fit(self, X: ArrayLike, y: ArrayLike) -> GPRegressor:
        """Fit the hyperparameters by likelihood.

        Args:
            X: An array, or a pandas or polars frame, with a row for each observation.
            y: A number for each row.

        Returns:
            The estimator itself.
        """
        transform = vars(self)["transform"]
        if not (transform is None or (isinstance(transform, str) and transform == "log")):
            raise ValueError(f"transform must be None or 'log', got {transform!r}")
        if not (self.trend is None or (isinstance(self.trend, str) and self.trend in DEGREES)):
            raise ValueError(f"trend must be 'constant', 'linear', 'quadratic' or None, got {self.trend!r}")
        table, encoding, targets = self._read(X, y)
        targets = _numbers(targets, _target_name(y), table, transform == "log")
        likelihood = GaussianLikelihood(noise_constraint=GreaterThan(0.0))
        model = self._model(table, encoding, torch.tensor(targets, device=self.device), likelihood, ZeroMean())
        trend: str | Callable[[Tensor], Tensor] | None = self.trend
        if self.trend in ("linear", "quadratic"):
            trend = Polynomial(self.trend, to_numpy(model.train_inputs[0]), encoding)
        self._fit(X, table, encoding, model, trend, self.neighbors)
        self._is_log = transform == "log"
        return self

    def predict(self, X: ArrayLike, return_std: bool = False) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """Predict a new observation for each row.

        Args:
            X: A table with the columns of the fit.
            return_std: Whether to give the standard deviations too, noise included.

        Returns:
            The means in the units of the targets, ``(rows,)``, or those and the standard deviations.
        """
        predictive = self._predictive(X)
        mean = to_numpy(predictive.mean)
        return (mean, to_numpy(predictive.variance.sqrt())) if return_std else mean

    def predict_interval(self, X: ArrayLike, level: float = 0.95) -> np.ndarray:
        """Give a central interval for a new observation of each row.

        Args:
            X: A table with the columns of the fit.
            level: The probability of each interval.

        Returns:
            The lower and the upper ends in the units of the targets, ``(rows, 2)``.
        """
        check_level(level)
        return to_numpy(torch.stack(self._predictive(X).interval(level), -1))

    def predict_distribution(self, X: ArrayLike) -> Marginals:
        """Give the whole distribution of a new observation of each row.

        Args:
            X: A table with the columns of the fit.

        Returns:
            The distributions in the units of the targets, with their intervals, quantiles and log densities as
            tensors. Under ``transform="log"`` they are log-normal.
        """
        return marginals_of(self._predictive(X))

    def _predictive(self, X: ArrayLike) -> Predictive:
        normal = Normal(*self._predictions(X, with_noise=True))
        return Warped.of(normal, ExpTransform()) if self._is_log else normal

    def _in_own_terms(self, result: CVResult) -> CVResult:
        return result.transformed(ExpTransform()) if self._is_log else result


class GPClassifier(ClassifierMixin, _Estimator):
    """A Gaussian process classifier for a table. Its Dirichlet likelihood makes it one regression for each class.

    Args:
        kernel: As for :class:`GPRegressor`. All classes share it.
        starts: As for :func:`~gpytorch_mfcv.fit`.
        device: Where the model is kept. By default, on torch's default device.

    Attributes:
        classes_: The names of the classes, sorted, as are the columns of ``predict_proba``.
        model_, fitted_, neighbors_, route_: As for :class:`GPRegressor`.

    Example:
        >>> from sklearn.datasets import load_iris
        >>> from gpytorch_mfcv.estimators import GPClassifier
        >>> iris = load_iris()
        >>> model = GPClassifier().fit(iris.data, iris.target_names[iris.target])
        >>> model.predict(iris.data[:1]).tolist()
        ['setosa']
    """

    __module__ = "gpytorch_mfcv.estimators"  # the name under which it is pickled

    def __init__(
        self, kernel: Kernel | None = None, *, starts: int | None = None, device: str | torch.device | None = None
    ) -> None:
        self.kernel = kernel
        self.starts = starts
        self.device = device

    def fit(self, X: ArrayLike, y: ArrayLike) -> GPClassifier:
        """Fit the hyperparameters by likelihood.

        Args:
            X: An array, or a pandas or polars frame, with a row for each observation.
            y: The class of each row, as a number or a name.

        Returns:
            The estimator itself.
        """
        table, encoding, targets = self._read(X, y)
        check_classification_targets(targets)
        classes, codes = np.unique(targets, return_inverse=True)
        if len(classes) < 2:
            raise ValueError(
                f"{_target_name(y)} holds one class alone, {classes.tolist()[0]!r}, in every row: give two or more"
            )
        labels = torch.tensor(codes, device=self.device)
        likelihood = DirichletClassificationLikelihood(labels, alpha_epsilon=0.01, dtype=torch.float64)
        mean = ConstantMean(batch_shape=torch.Size([len(classes)]))
        model = self._model(table, encoding, likelihood.transformed_targets, likelihood, mean)
        self._fit(X, table, encoding, model, None, "auto")
        self.classes_ = classes
        return self

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """Give the probability of each class.

        Args:
            X: A table with the columns of the fit.

        Returns:
            ``(rows, classes)``, in the order of ``classes_``.
        """
        return to_numpy(Categorical.of_regressions(*self._predictions(X, with_noise=False)).probabilities)

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Name the most probable class.

        Args:
            X: A table with the columns of the fit.

        Returns:
            One of ``classes_`` for each row.
        """
        most_probable = self.predict_proba(X).argmax(1)
        return self.classes_[most_probable]


def _target_name(y: Any) -> str:
    name = getattr(y, "name", None)
    return f"the target y ({name!r})" if isinstance(name, str) and name else "the target y"


def _numbers(targets: np.ndarray, name: str, table: Table, takes_log: bool) -> np.ndarray:
    if targets.dtype.kind == "c":
        raise ValueError(f"Complex data not supported, as in {name}")
    try:
        numbers = targets.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers ({error}): for classes, use GPClassifier") from None
    refuse_missing(numbers, name, table)
    if takes_log and numbers.min() <= 0:
        row = (numbers <= 0).argmax()
        raise ValueError(
            f"{name} is {numbers[row]:g} in {table.row(row)}, which has no logarithm: transform='log' needs "
            "positive targets"
        )
    return np.log(numbers) if takes_log else numbers
