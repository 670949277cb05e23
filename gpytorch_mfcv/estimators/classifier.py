"""The classifier."""

from __future__ import annotations

from typing import Literal

import numpy as np
import torch
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import DirichletClassificationLikelihood
from gpytorch.means import ConstantMean
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets

from .._support import memory
from .._support.host import to_numpy
from .._support.problems import warn
from ..aliases import ArrayLike, FoldsLike, LabelsLike
from ..approximate.neighbors.neighborhoods import Neighbors, count_of
from ..fitted import fit_by
from ..fitting.recipe import Recipe
from ..held_out.record import Names
from ..tables.cells import Given
from ..tables.labels import clean_labels
from ..tables.new_rows import codes_like
from .base import TableEstimator, building, table_model
from .table import Table
from .ways import neighbors_for

MANY_CLASSES = 50


class GPClassifier(ClassifierMixin, TableEstimator):
    """A Gaussian process classifier for a table. Its Dirichlet likelihood makes it one regression for each class.

    Args:
        kernel: As for :class:`GPRegressor`. All classes share it.
        starts: As for :func:`~gpytorch_mfcv.fit`.
        device: Where the model is kept. By default, on torch's default device.
        calibration: The folds whose held-out probabilities correct the model's own, as for :meth:`.Fitted.calibrate`.
            By default they are those of :meth:`cross_validate`. ``None`` leaves them as they are, which is too sure.
        neighbors: As for :class:`GPRegressor`.

    Attributes:
        classes_: The names of the classes, sorted, as are the columns of ``predict_proba``.
        model_, fitted_, neighbors_, route_, ranking_: As for :class:`GPRegressor`.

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
        self,
        kernel: Kernel | None = None,
        *,
        starts: int | None = None,
        device: str | torch.device | None = None,
        calibration: FoldsLike | Literal["auto"] = "auto",
        neighbors: Neighbors | Literal["auto"] | None = "auto",
    ) -> None:
        self.kernel = kernel
        self.starts = starts
        self.device = device
        self.calibration = calibration
        self.neighbors = neighbors

    def fit(self, X: ArrayLike, y: ArrayLike, *, groups: LabelsLike | None = None) -> GPClassifier:
        """Fit the hyperparameters by likelihood, and then calibrate the probabilities.

        Args:
            X: An array, or a pandas or polars frame, with a row for each observation.
            y: The class of each row, as a number or a name.
            groups: A label for each row, if you will predict for new groups. The default folds of ``cross_validate``
                and the folds of ``calibration`` then keep each group whole, and under ``"loo"`` each is a fold.

        Returns:
            The estimator itself.
        """
        table = self._table(X)
        targets = self._targets(table, y)
        targets = targets._replace(values=clean_labels(targets))
        _check_classes(targets)
        classes, codes = np.unique(targets.values, return_inverse=True)
        if len(classes) < 2:
            raise ValueError(
                f"{targets.title} holds one class alone, {classes.tolist()[0]!r}, in every row: give two or more"
            )
        neighbors = neighbors_for(table, self.neighbors)
        _check_size(targets, len(classes), neighbors, self.device)
        encoding, kernel, x = self._encode(table, X, torch.Size([len(classes)]))
        with building(self.device):
            likelihood = DirichletClassificationLikelihood(
                torch.tensor(codes), alpha_epsilon=0.01, learn_additional_noise=True, dtype=torch.float64
            )
            mean = ConstantMean(batch_shape=torch.Size([len(classes)]))
            model = table_model(
                x, likelihood.transformed_targets, likelihood, mean, kernel, encoding, self.kernel is None
            )
        labels = self._read_groups(groups, table)
        folds = self._calibration_folds(labels, table, encoding, model, codes)
        fitted = fit_by(model, Recipe(None, neighbors, self.starts, tries_rough_part=self.kernel is None))
        fitted = self._finished(fitted, encoding, folds, Names(classes=classes.tolist()))
        self._keep(X, table, encoding, fitted, labels)
        self.classes_ = classes
        return self

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """Give the probability of each class.

        Args:
            X: A table with the columns of the fit.

        Returns:
            ``(rows, classes)``, in the order of ``classes_``.
        """
        return to_numpy(self._observations(X).probabilities)

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Name the most probable class.

        Args:
            X: A table with the columns of the fit.

        Returns:
            One of ``classes_`` for each row.
        """
        most_probable = self.predict_proba(X).argmax(1)
        return self.classes_[most_probable]

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Give the accuracy of the predictions.

        Args:
            X: A table with the columns of the fit.
            y: The true class of each row.
            sample_weight: A weight for each row.

        Returns:
            The share of the rows whose most probable class is the true one.
        """
        targets = self._targets(Table.of(X, 1, self), y)
        known = {name: number for number, name in enumerate(self.classes_.tolist())}
        is_right = codes_like(targets, known) == self.predict_proba(X).argmax(1)
        return float(np.average(is_right, weights=None if sample_weight is None else to_numpy(sample_weight)))


def _check_classes(targets: Given) -> None:
    try:
        check_classification_targets(targets.values)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{targets.title} must hold classes, as whole numbers alone or as names alone: for amounts, use "
            f"GPRegressor. {error}"
        ) from None


def _check_size(targets: Given, classes: int, neighbors: Neighbors | None, device: str | torch.device | None) -> None:
    """Refuse more classes than the device can hold, and warn of so many that the fit will take long."""
    rows = len(targets.values)
    what = f"{targets.title} holds {classes:,} classes, and a regression on {rows:,} rows for each"
    advice = "merge the rare classes or, if the targets are amounts, use GPRegressor"
    like = torch.empty(0, dtype=torch.float64, device=device)
    if classes > MANY_CLASSES:
        width = rows if neighbors is None else count_of(neighbors)
        memory.require(like, classes * rows * width, what, advice, memory.tiled_matrices(rows, like.device))
        warn(f"{what} will take long: {advice}")
