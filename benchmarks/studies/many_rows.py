"""The default estimators past the limit of an exact fit, beside the same fit predicting from its 30 neighbours."""

import warnings
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.metrics import log_loss

from gpytorch_mfcv import predict
from gpytorch_mfcv.estimators import GPClassifier, GPRegressor

from ..measure import Work, header, peak_mebibytes, row, seconds, verdict
from ..real_tables import tables_in

REAL_ROWS, TEST_ROWS = 7000, 1000


def smooth(rows: int, seed: int) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Give four numbers and two categories, a smooth function of them, and that with a noise of 1."""
    random = np.random.default_rng(seed)
    x = random.random((rows, 4))
    shop, day = random.integers(0, 8, rows), random.integers(0, 5, rows)
    table = pd.DataFrame(x, columns=list("abcd")).assign(shop=pd.Categorical(shop), day=pd.Categorical(day))
    truth = 3 * np.sin(3 * x[:, 0]) + 3 * x[:, 1] ** 2 + 3 * x[:, 2] * x[:, 3] + 2 * np.sin(shop) + np.cos(2 * day)
    return table, truth, truth + random.normal(size=rows)


def rmse(predicted: Any, truth: Any) -> float:
    return float(np.sqrt(np.mean((np.asarray(predicted) - np.asarray(truth)) ** 2)))


def from_30(model: GPRegressor, x: pd.DataFrame) -> np.ndarray:
    return predict(model, x, "constant", neighbors=30).mean.detach().cpu().numpy()


def by_size(device: torch.device) -> None:
    print("The error is that from the true function, in standard deviations of the noise.\n")
    header("Rows", "Route", "Error", "From 30 neighbours", "Test RMSE over the noise", "Fit")
    new, truth, _ = smooth(4000, 1)
    for rows in (1000, 3000, 7000, 9000, 20_000, 100_000):
        table, _, y = smooth(rows, 0)
        model = GPRegressor(device=device, calibration=None)
        time = seconds(lambda model=model, table=table, y=y: model.fit(table, y))
        error = rmse(model.predict(new), truth)
        ratio = f"{np.hypot(1, error):.3f}" + (f", {verdict(np.hypot(1, error) <= 1.06)}" if rows == 20_000 else "")
        row(f"{rows:,}", model.route_, error, rmse(from_30(model, new), truth), ratio, f"{time:.0f} s")


def classes_by_size(device: torch.device) -> None:
    print()
    header("Rows", "Route", "Test log loss", "With neighbors=30")

    def drawn(rows: int, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
        table, truth, _ = smooth(rows, seed)
        chance = 1 / (1 + np.exp(3.5 - truth))
        return table[list("abcd")], np.random.default_rng(seed + 2).random(rows) < chance

    new, classes = drawn(10_000, 1)
    for rows in (1000, 4000, 20_000):
        table, y = drawn(rows, 0)
        models = [GPClassifier(neighbors=own, device=device).fit(table, y) for own in ("auto", 30)]
        losses = [log_loss(classes, model.predict_proba(new)) for model in models]
        row(f"{rows:,}", models[0].route_, *(f"{loss:.4f}" for loss in losses))


def on_real_tables(options: Namespace) -> None:
    print(f"\nThe test RMSE after a fit to {REAL_ROWS:,} rows.\n")
    header("Table", "Route", "Default", "From 30 neighbours", "Ratio", "Target")
    for table in tables_in(options.tables):
        if table.has_classes or len(table.y) < REAL_ROWS + TEST_ROWS:
            continue
        order = np.random.default_rng(0).permutation(len(table.y))
        train, test = order[:REAL_ROWS], order[REAL_ROWS : REAL_ROWS + TEST_ROWS]
        model = GPRegressor(device=options.device, calibration=None).fit(table.x.iloc[train], table.y.iloc[train])
        new, truth = table.x.iloc[test], table.y.iloc[test]
        ours, local = rmse(model.predict(new), truth), rmse(from_30(model, new), truth)
        row(table.name, model.route_, f"{ours:,.5g}", f"{local:,.5g}", ours / local, verdict(ours <= 1.02 * local))


def million(device: torch.device, is_smooth: bool) -> Work:
    warnings.simplefilter("ignore")
    random = np.random.default_rng(0)
    x = random.random((1_010_000, 2))
    truth = np.sin((3 if is_smooth else 150) * x).sum(1)
    y = truth + 0.3 * random.normal(size=len(x))

    def work() -> None:
        model = GPRegressor(device=device, calibration=None)
        fit = seconds(lambda: model.fit(x[:1_000_000], y[:1_000_000]))
        predicted: list[Any] = []
        time = seconds(lambda: predicted.append(model.predict(x[1_000_000:])))
        error = rmse(predicted[0], truth[1_000_000:]) / 0.3
        cells = ["smooth" if is_smooth else "rough", model.route_, f"{error:.3f}", f"{fit:.0f} s", f"{time:.1f} s"]
        print("| " + " | ".join(cells), end=" ", flush=True)  # the memory ends the row

    return work


def run(options: Namespace) -> None:
    warnings.simplefilter("ignore")
    by_size(options.device)
    classes_by_size(options.device)
    if options.tables is not None:
        on_real_tables(options)
    print()
    header("A million rows", "Route", "Error", "Fit", "Predicting 10,000", "Memory added", "Target: 2 GiB")
    for is_smooth in (True, False):
        memory = peak_mebibytes(million, options.device, is_smooth)
        row(f"{memory:,.0f} MiB", verdict(memory <= 1600))  # which leaves room for torch itself
