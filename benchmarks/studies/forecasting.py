"""The regressor with no argument on public series and panels, from their dates alone, beside exponential smoothing."""

import warnings
from argparse import Namespace
from itertools import product

import numpy as np
import pandas as pd
from statsmodels.tsa.exponential_smoothing.ets import ETSModel

from gpytorch_mfcv.estimators import GPRegressor

from ..measure import header, row, seconds, verdict
from .calibration import Scores

TRENDS = ({}, {"trend": "add"}, {"trend": "add", "damped_trend": True})


def smoothing_errors(series: pd.DataFrame) -> np.ndarray:
    """Forecast the test rows of one series by the form of exponential smoothing that has the least AICc."""
    past, future = (series.loc[series["is_test"] == flag, "value"].to_numpy() for flag in (False, True))
    period = round(365 / series["date"].diff().dt.days.median())
    fits = []
    for kind, trend in product(["add", "mul"] if past.min() > 0 else ["add"], TRENDS):
        season = {"seasonal": kind, "seasonal_periods": period} if period > 1 else {}
        fits.append(ETSModel(past, error=kind, **trend, **season).fit(disp=False))
    return future - min(fits, key=lambda fit: fit.aicc).forecast(len(future))


def run(options: Namespace) -> None:
    if options.reference is None:
        print("This suite needs --reference FOLDER.")
        return
    warnings.simplefilter("ignore")
    for kind in ("series", "panels"):
        header("Data", "Rows", "Chosen", "RMSE over that of ETS", "95% intervals hold", "Fit")
        ratios, shares = [], []
        for name, table in pd.read_csv(options.reference / f"{kind}.csv.gz", parse_dates=["date"]).groupby("name"):
            x, y, is_test = table.drop(columns=["name", "value", "is_test"]), table["value"], table["is_test"]
            model = GPRegressor()
            spent = seconds(lambda model=model, x=x[~is_test], y=y[~is_test]: model.fit(x, y))
            found = Scores.of(model.predict_distribution(x[is_test]), y[is_test])
            members = table.groupby("member" if kind == "panels" else "name")
            errors = np.concatenate([smoothing_errors(member) for _, member in members])
            ratios.append(found.rmse / np.sqrt(np.mean(errors**2)))
            shares.append(found.most)
            row(name, (~is_test).sum(), model.ranking_.best, f"{ratios[-1]:.2f}", f"{found.most:.0%}", f"{spent:.1f} s")
        mean, share = np.exp(np.log(ratios).mean()), np.mean(shares)
        print(f"\nThe geometric mean is {mean:.2f}, and the 95% intervals hold {share:.0%} on average.")
        if kind == "series":
            print(f"ETS is better on {sum(ratio > 1 for ratio in ratios)}.", end=" ")
            print(f"The targets are 0.95 and 92%: {verdict(mean <= 0.95 and share >= 0.92)}.\n")
