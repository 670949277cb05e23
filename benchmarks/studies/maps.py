"""The regressor with no argument on public maps, from their coordinates alone, beside PyKrige's ordinary kriging."""

import warnings
from argparse import Namespace

import numpy as np
import pandas as pd
from pykrige.ok import OrdinaryKriging
from sklearn.metrics import root_mean_squared_error

from gpytorch_mfcv.estimators import GPRegressor

from ..measure import header, row, seconds, verdict
from .calibration import Scores


def kriged(x: pd.DataFrame, y: pd.Series, new: pd.DataFrame) -> np.ndarray:
    """Predict with a spherical variogram that is fitted to 20 weighted lags."""
    kriging = OrdinaryKriging(*x.to_numpy().T, y.to_numpy(), variogram_model="spherical", nlags=20, weight=True)
    return np.asarray(kriging.execute("points", *new.to_numpy().T)[0])


def run(options: Namespace) -> None:
    if options.reference is None:
        print("This suite needs --reference FOLDER.")
        return
    warnings.simplefilter("ignore")
    header("Map", "Rows", "RMSE over that of kriging", "95% intervals hold", "Fit")
    ratios, shares = [], []
    for name, table in pd.read_csv(options.reference / "maps.csv.gz").groupby("name"):
        x, y, is_test = table.drop(columns=["name", "value", "is_test"]), table["value"], table["is_test"]
        model = GPRegressor()
        spent = seconds(lambda model=model, x=x[~is_test], y=y[~is_test]: model.fit(x, y))
        found = Scores.of(model.predict_distribution(x[is_test]), y[is_test])
        ratios.append(found.rmse / root_mean_squared_error(y[is_test], kriged(x[~is_test], y[~is_test], x[is_test])))
        shares.append(found.most)
        row(name, (~is_test).sum(), f"{ratios[-1]:.2f}", f"{found.most:.0%}", f"{spent:.1f} s")
    mean, share = np.exp(np.log(ratios).mean()), np.mean(shares)
    print(f"\nThe geometric mean is {mean:.3f}, the median {np.median(ratios):.3f}.", end=" ")
    print(f"The 95% intervals hold {share:.1%} on average, and kriging is better on {sum(x > 1 for x in ratios)}.")
    print(f"The targets are 0.92 and 92%: {verdict(mean <= 0.92 and share >= 0.92)}.")
