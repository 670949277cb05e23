"""The regressor with no argument: is its printed error that of fresh rows, do its intervals hold, and at what cost?"""

import warnings
from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from gpytorch_mfcv.estimators import GPRegressor

from ..measure import header, race, row, seconds, verdict
from ..real_tables import tables_in
from .calibration import Scores

DRAWS, MOST_TEST_ROWS = 50, 2000


def on_tables(folder: Path) -> None:
    header("Rows", "Printed RMSE over that of refits", "50% intervals, points off", "95% intervals, median")
    for rows in (100, 300):
        ratios, scores = [], []
        for table in (table for table in tables_in(folder) if not table.has_classes):
            train, test = np.split(np.random.default_rng(0).permutation(len(table.y))[: rows + MOST_TEST_ROWS], [rows])
            model = GPRegressor().fit(table.x.iloc[train], table.y.iloc[train])
            printed, refitted = (model.cross_validate(refit=own, progress=False) for own in ("auto", True))
            ratios.append((printed.residuals.norm() / refitted.residuals.norm()).item())
            if len(test) >= 100:
                scores.append(Scores.of(model.predict_distribution(table.x.iloc[test]), table.y.iloc[test]))
        off = 100 * np.mean([abs(own.half - 0.5) for own in scores])
        most = np.median([own.most for own in scores])
        is_near = np.abs(np.subtract(ratios, 1)).max() <= 0.04
        row(
            rows,
            f"{min(ratios):.2f} to {max(ratios):.2f} (within 4%, {verdict(is_near)})",
            f"{off:.1f} (5, {verdict(off <= 5)})",
            f"{most:.1%} (93% to 97%, {verdict(0.93 <= most <= 0.97)})",
        )
    print()


def on_series(folder: Path) -> None:
    ratios, shares = [], []
    for _, series in pd.read_csv(folder / "series.csv.gz", parse_dates=["date"]).groupby("name"):
        past, future = series[~series["is_test"]], series[series["is_test"]]
        model = GPRegressor().fit(past[["date"]], past["value"])
        found = Scores.of(model.predict_distribution(future[["date"]]), future["value"])
        ratios.append(found.rmse / model.cross_validate(progress=False).summary().rmse.item())
        shares.append(found.most)
    median = np.median(ratios)
    print(f"On {len(ratios)} series the true error over the printed one is {median:.2f} at the median", end=" ")
    print(f"(0.75 to 1.25, {verdict(0.75 <= median <= 1.25)}), and from {min(ratios):.2f} to {max(ratios):.2f}.")
    print(f"Their 95% intervals hold {np.mean(shares):.0%} on average.\n")


def little_signal(kind: str, random: np.random.Generator, rows: int) -> tuple[pd.DataFrame, np.ndarray]:
    x, noise = random.random((rows, 5 if kind == "noise, 5 columns" else 1)), random.normal(size=rows)
    if kind == "categories alone":
        arm = random.integers(3, size=rows)
        return pd.DataFrame({"arm": np.array(list("abc"))[arm]}), 2 * arm + noise
    return pd.DataFrame(x), noise + 0.3 * x[:, 0] * (kind == "a weak signal")


def without_signal() -> None:
    header("200 rows of", "95% intervals hold", f"Draws of {DRAWS} outside 90% to 98%")
    for kind in ("noise, 1 column", "noise, 5 columns", "a weak signal", "categories alone"):
        shares = []
        for random in map(np.random.default_rng, range(DRAWS)):
            known, (new, truth) = (little_signal(kind, random, rows) for rows in (200, 3000))
            shares.append(Scores.of(GPRegressor().fit(*known).predict_distribution(new), pd.Series(truth)).most)
        outside = sum(not 0.9 <= share <= 0.98 for share in shares)
        row(kind, f"{min(shares):.1%} to {max(shares):.1%}", f"{outside} ({verdict(not outside)})")
    print()


def costs() -> None:
    random = np.random.default_rng(0)
    x = random.random((100, 8))
    y = np.sin(6 * x[:, 0]) + x[:, 1:].sum(1) / 3 + 0.2 * random.normal(size=100)
    kernel = kernels.ConstantKernel() * kernels.Matern(np.ones(8), nu=2.5) + kernels.WhiteKernel()
    peer = GaussianProcessRegressor(kernel, n_restarts_optimizer=4, normalize_y=True, random_state=0)
    ours, theirs = race(lambda: GPRegressor().fit(x, y), lambda: peer.fit(x, y))
    print(
        f"A fit of 100 rows takes {ours / theirs:.2f} times scikit-learn's five starts (1, {verdict(ours < theirs)}).\n"
    )
    header("Rows in 100 groups", "Fit", "with calibration=None", "cross_validate()", "with refit=False")
    for rows in (5000, 50_000):
        group = np.arange(rows) % 100
        x = random.random((100, 2))[group] + 0.02 * random.normal(size=(rows, 2))
        y = np.sin(6 * x[:, 0]) + 0.3 * random.normal(size=100)[group] + 0.2 * random.normal(size=rows)
        model = GPRegressor()
        works = [
            lambda x=x, y=y, group=group, model=model: model.fit(x, y, groups=group),
            lambda x=x, y=y: GPRegressor(calibration=None).fit(x, y),
            lambda model=model: model.cross_validate(progress=False),
            lambda model=model: model.cross_validate(refit=False, progress=False),
        ]
        row(f"{rows:,}", *(f"{seconds(work):.1f} s" for work in works))


def run(options: Namespace) -> None:
    warnings.simplefilter("ignore")
    if options.tables is not None:
        on_tables(options.tables)
    if options.reference is not None:
        on_series(options.reference)
    without_signal()
    costs()
