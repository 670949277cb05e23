"""The default estimators beside scikit-learn's, on real tables that ship with scikit-learn and statsmodels.

Its Gaussian processes get standardised inputs and a Matérn 5/2 kernel with a lengthscale for each column, and for
regression a noise term. A large table is cut to 1,500 rows. A quarter of the rows are kept for the test.
"""

import warnings
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from sklearn import datasets as learn
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.gaussian_process import GaussianProcessClassifier, GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel
from sklearn.metrics import log_loss, root_mean_squared_error
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from statsmodels import datasets

from gpytorch_mfcv.estimators import GPClassifier, GPRegressor

from ..measure import header, row, seconds, verdict

SPLITS = {True: 5, False: 1}  # by whether the table is small


def tables() -> Iterator[tuple[str, pd.DataFrame, pd.Series, bool]]:
    def of(name: str, target: str, drop: tuple[str, ...] = ()) -> tuple[pd.DataFrame, pd.Series]:
        frame = getattr(datasets, name).load_pandas().data
        frame = frame.sample(min(len(frame), 1500), random_state=0)
        return frame.drop(columns=[target, *drop]), frame[target]

    yield "Grunfeld's investments", *of("grunfeld", "invest"), False
    yield "crime by state", *of("statecrime", "murder", ("violent",)), False
    yield "diabetes", *learn.load_diabetes(return_X_y=True, as_frame=True), False
    yield "election study, income", *of("anes96", "income", ("popul",)), False
    yield "RAND, visits to a doctor", *of("randhie", "mdvis"), False
    yield "wine", *learn.load_wine(return_X_y=True, as_frame=True), True
    yield "breast cancer", *learn.load_breast_cancer(return_X_y=True, as_frame=True), True
    yield "election study, vote", *of("anes96", "vote", ("popul",)), True


def contestants(columns: int, is_classes: bool, device: Any) -> list[Any]:
    kernel = ConstantKernel() * Matern(np.ones(columns), nu=2.5)
    if is_classes:
        return [
            GPClassifier(device=device),
            make_pipeline(StandardScaler(), GaussianProcessClassifier(kernel)),
            HistGradientBoostingClassifier(),
        ]
    peer = GaussianProcessRegressor(kernel + WhiteKernel(), normalize_y=True)
    return [GPRegressor(device=device), make_pipeline(StandardScaler(), peer), HistGradientBoostingRegressor()]


def contest(x: pd.DataFrame, y: pd.Series, is_classes: bool, seed: int, device: Any) -> list[tuple[float, float]]:
    """The test error and the time of each. scikit-learn gets categories as indicators."""
    train, test = train_test_split(np.arange(len(y)), random_state=seed)
    numbers = pd.get_dummies(x, dtype=float)
    found = []
    for model, table in zip(contestants(numbers.shape[1], is_classes, device), (x, numbers, numbers), strict=True):
        time = seconds(lambda model=model, table=table: model.fit(table.iloc[train], y.iloc[train]))
        if is_classes:
            found.append((log_loss(y.iloc[test], model.predict_proba(table.iloc[test])), time))
        else:
            found.append((root_mean_squared_error(y.iloc[test], model.predict(table.iloc[test])), time))
    return found


def run(options: Namespace) -> None:
    warnings.simplefilter("ignore")
    print(
        "The test RMSE or log loss, and the time of the fit. Tables of under 500 rows give the mean of five splits.\n"
    )
    header("Table", "Training rows", "Score", "Ours", "Its Gaussian process", "Its boosting", "As accurate", "Faster")
    for name, x, y, is_classes in tables():
        splits = range(SPLITS[len(y) < 500])
        found = np.mean([contest(x, y, is_classes, seed, options.device) for seed in splits], 0)
        rows = len(y) * 3 // 4
        cells = [f"{error:.4g} in {time:.2g} s" for error, time in found]
        targets = [verdict(found[0, 0] <= found[1, 0]), verdict(found[0, 1] < found[1, 1]) if rows >= 500 else ""]
        row(name, rows, "log loss" if is_classes else "RMSE", *cells, *targets)
