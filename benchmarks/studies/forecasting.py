"""The regressor with no argument on public series and panels, from their dates alone, beside exponential smoothing."""

import json
import warnings
from argparse import Namespace

import numpy as np
import pandas as pd

from gpytorch_mfcv.estimators import GPRegressor

from ..measure import header, row, seconds, verdict
from .calibration import Scores


def run(options: Namespace) -> None:
    if options.reference is None:
        print("This suite needs --reference FOLDER.")
        return
    warnings.simplefilter("ignore")
    rivals = json.loads((options.reference / "rivals.json").read_text())
    for kind in ("series", "panels"):
        header("Data", "Rows", "Chosen", "RMSE over that of ETS", "95% intervals hold", "Fit")
        ratios, shares = [], []
        for name, table in pd.read_csv(options.reference / f"{kind}.csv.gz", parse_dates=["date"]).groupby("name"):
            x, y, is_test = table.drop(columns=["name", "value", "is_test"]), table["value"], table["is_test"]
            model = GPRegressor()
            spent = seconds(lambda model=model, x=x[~is_test], y=y[~is_test]: model.fit(x, y))
            found = Scores.of(model.predict_distribution(x[is_test]), y[is_test])
            ratios.append(found.rmse / rivals[kind][name])
            shares.append(found.most)
            row(name, (~is_test).sum(), model.ranking_.best, f"{ratios[-1]:.2f}", f"{found.most:.0%}", f"{spent:.1f} s")
        mean, share = np.exp(np.log(ratios).mean()), np.mean(shares)
        print(f"\nThe geometric mean is {mean:.2f}, and the 95% intervals hold {share:.0%} on average.")
        print(f"The targets are 0.95 and 92%: {verdict(mean <= 0.95 and share >= 0.92)}.\n" if kind == "series" else "")
