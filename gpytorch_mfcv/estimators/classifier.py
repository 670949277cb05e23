"""The classifier."""

from __future__ import annotations

import numpy as np
import torch
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import DirichletClassificationLikelihood
from gpytorch.means import ConstantMean
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets

from ..aliases import ArrayLike
from ..held_out.categorical import Categorical
from ..runtime.host import to_numpy
from .base import TableEstimator, target_name


class GPClassifier(ClassifierMixin, TableEstimator):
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
                f"{target_name(y)} holds one class alone, {classes.tolist()[0]!r}, in every row: give two or more"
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
