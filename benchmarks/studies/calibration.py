"""Calibrated estimators beside gradient boosting, a random forest and a linear model, judged by test rows.

The rivals are scikit-learn's with their defaults, and get categories as indicators. Their intervals are normal, with
the variance of their errors in five folds of the training rows.
"""

import warnings
from argparse import Namespace
from collections import Counter
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from sklearn import ensemble, linear_model
from sklearn.model_selection import cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from gpytorch_mfcv import Marginals
from gpytorch_mfcv.estimators import GPClassifier, GPRegressor

from ..measure import header, row, seconds, verdict
from ..real_tables import Split, Table, at_random, by_groups, series, tables_in

RIVALS = ("Boosting", "Forest", "Linear")
INTERVAL_FLAGS = {"skewed", "below_zero", "uneven_noise", "too_narrow", "too_wide", "wrong_shape"}


class Scores(NamedTuple):
    """The mean log density of the test rows, their RMSE, and the shares inside the 50% and the 95% intervals."""

    density: float
    rmse: float
    half: float
    most: float

    @classmethod
    def of(cls, predicted: Marginals, y: pd.Series) -> "Scores":
        truth = predicted.mean.new_tensor(y.to_numpy(float))
        shares = [((low <= truth) & (truth <= high)).double() for low, high in map(predicted.interval, (0.5, 0.95))]
        density, square, half, most = (
            terms.mean().item() for terms in (predicted.log_density(truth), (predicted.mean - truth).square(), *shares)
        )
        return cls(density, square**0.5, half, most)

    @classmethod
    def mean(cls, scores: list["Scores"]) -> "Scores":
        return cls(*np.mean(scores, 0).tolist())


def ours(table: Table, split: Split, **options: Any) -> Scores:
    model = GPRegressor(**options).fit(table.x.iloc[split.train], table.y.iloc[split.train])
    return Scores.of(model.predict_distribution(table.x.iloc[split.test]), table.y.iloc[split.test])


def theirs(name: str, table: Table, split: Split) -> Scores:
    model = {
        "Boosting": ensemble.HistGradientBoostingRegressor(),
        "Forest": ensemble.RandomForestRegressor(random_state=0),
        "Linear": make_pipeline(StandardScaler(), linear_model.RidgeCV()),
    }[name]
    x, y = pd.get_dummies(table.x, dtype=float), table.y.iloc[split.train]
    variance = np.mean((cross_val_predict(model, x.iloc[split.train], y) - y) ** 2)
    mean = torch.tensor(model.fit(x.iloc[split.train], y).predict(x.iloc[split.test]))
    return Scores.of(Marginals(mean, torch.full_like(mean, variance)), table.y.iloc[split.test])


def regressions(tables: list[Table], device: torch.device) -> None:
    print("The mean over three random splits. 'Plain' has calibration=None, and 'Calibrated' transform='power'.\n")
    found: dict[str, dict[str, Scores]] = {}
    header("Test log density", "Plain", "Calibrated", *RIVALS, "50% before", "50% after", "95% before", "95% after")
    for table in tables:
        splits = [at_random(len(table.y), seed) for seed in range(3)]
        own = found[table.name] = {
            name: Scores.mean([ours(table, split, device=device, **options) for split in splits])
            for name, options in (("Plain", {"calibration": None}), ("Calibrated", {"transform": "power"}))
        }
        own |= {name: Scores.mean([theirs(name, table, split) for split in splits]) for name in RIVALS}
        shares = (own["Plain"].half, own["Calibrated"].half, own["Plain"].most, own["Calibrated"].most)
        row(table.name, *(f"{scores.density:.3f}" for scores in own.values()), *(f"{x:.1%}" for x in shares))
    print()
    header("Test RMSE", "Plain", "Calibrated", *RIVALS)
    for name, own in found.items():
        row(name, *(f"{scores.rmse:,.4g}" if scores.rmse < 1e4 else f"{scores.rmse:,.0f}" for scores in own.values()))
    gains = [own["Calibrated"].density - own["Plain"].density for own in found.values()]
    off = np.mean([abs(own["Calibrated"].half - 0.5) for own in found.values()])
    most = np.median([own["Calibrated"].most for own in found.values()])
    print(f"\nThe median gain over the plain model is {np.median(gains):.3f}, and the least is {min(gains):.3f}.")
    print(f"The 50% intervals are {100 * off:.1f} points off on average (target 4, {verdict(off <= 0.04)}).")
    print(f"The 95% intervals hold {most:.1%} at the median (target 93% to 97%, {verdict(0.93 <= most <= 0.97)}).\n")


def log_loss(model: Any, x: pd.DataFrame, y: pd.Series, split: Split) -> float:
    """A forest may give a class no probability at all, so every model's are raised to at least 0.001."""
    model.fit(x.iloc[split.train], y.iloc[split.train])
    is_true = y.iloc[split.test].to_numpy()[:, None] == model.classes_
    return -np.log((model.predict_proba(x.iloc[split.test]) * is_true).sum(1).clip(1e-3)).mean()


def classifications(tables: list[Table], device: torch.device) -> None:
    header("Test log loss", "Uncalibrated", "Default", *RIVALS)
    ratios = []
    for table in tables:
        numbers = pd.get_dummies(table.x, dtype=float)
        models = [
            (GPClassifier(calibration=None, device=device), table.x),
            (GPClassifier(device=device), table.x),
            (ensemble.HistGradientBoostingClassifier(), numbers),
            (ensemble.RandomForestClassifier(300, random_state=0), numbers),
            (make_pipeline(StandardScaler(), linear_model.LogisticRegression(max_iter=1000)), numbers),
        ]
        splits = [at_random(len(table.y), seed) for seed in range(2)]
        losses = [np.mean([log_loss(model, x, table.y, split) for split in splits]) for model, x in models]
        row(table.name, *(f"{loss:.3f}" for loss in losses))
        ratios.append(losses[1] / min(losses[3:]))
    ratio = np.exp(np.mean(np.log(ratios)))
    print(f"\nThe default's loss is {ratio:.3f} times that of the better of the forest and the linear model,")
    print(f"as a geometric mean (target 1.04, {verdict(ratio <= 1.04)}).\n")


def harder_tests(tables: list[Table], device: torch.device) -> None:
    cases = [
        (kind, table, [by_groups(labels, seed) for seed in range(4)])
        for table in tables
        for kind, labels in (("new groups", table.groups), ("new blocks", table.blocks()))
        if labels is not None
    ]
    cases += [("forecasts", table, splits) for table, splits in series()]
    print("The test log density, and the share inside the 95% intervals. No model here has a transform.\n")
    header("Test", "Table", "Plain", "Calibrated by leave-one-out", "Calibrated by folds like the test")
    plain = {"device": device, "transform": None, "trend": "constant"}
    for kind, table, splits in cases:
        choices = ([None] * len(splits), ["loo"] * len(splits), [split.folds for split in splits])
        found = [
            Scores.mean([ours(table, s, calibration=own, **plain) for s, own in zip(splits, folds, strict=True)])
            for folds in choices
        ]
        row(kind, table.name, *(f"{scores.density:.2f}, {scores.most:.0%}" for scores in found))
    print()


def flags(tables: list[Table], device: torch.device) -> None:
    """Judge the summaries of ten folds by the test rows, before and after a calibration."""
    counts: Counter[tuple[str, bool]] = Counter()
    for table, seed, folds in product(tables, range(3, 6), (None, "loo")):
        split = at_random(len(table.y), seed)
        model = (GPClassifier if table.has_classes else GPRegressor)(calibration=folds, device=device)
        model.fit(table.x.iloc[split.train], table.y.iloc[split.train])
        raised = set(model.cross_validate(10, refit=False).summary().flags)
        state = "calibrated" if folds else "not calibrated"
        if table.has_classes:
            counts[f"classifiers, {state}", "miscalibrated" in raised] += 1
            continue
        half = Scores.of(model.predict_distribution(table.x.iloc[split.test]), table.y.iloc[split.test]).half
        truth = "over 60%" if half > 0.6 else "45% to 55%" if abs(half - 0.5) < 0.05 else "another share"
        counts[f"regressors, {state}, whose 50% intervals hold {truth}", bool(raised & INTERVAL_FLAGS)] += 1
    header("Models", "Fits", "With a flag on their intervals or probabilities")
    for kind in sorted({kind for kind, _ in counts}):
        row(kind, counts[kind, False] + counts[kind, True], counts[kind, True])
    print()


def times(tables: list[Table], device: torch.device) -> None:
    header("Rows", "Tables", "Calibration over the fit, median", "Largest", "Target")
    for rows in (100, 500, 2000, 10_000):
        ratios = []
        for table in [table for table in tables if len(table.y) >= rows][:: 1 if rows <= 500 else 4]:
            some = np.random.default_rng(0).permutation(len(table.y))[:rows]
            model = (GPClassifier if table.has_classes else GPRegressor)(calibration=None, device=device)
            fitting = seconds(lambda m=model, t=table, some=some: m.fit(t.x.iloc[some], t.y.iloc[some]))
            ratios.append(seconds(lambda m=model: m.fitted_.calibrate("loo")) / fitting)
        row(f"{rows:,}", len(ratios), np.median(ratios), max(ratios), f"0.5, {verdict(max(ratios) <= 0.5)}")


def run(options: Namespace) -> None:
    if options.tables is None:
        print("Skipped: give a folder of CSV files with --tables.")
        return
    warnings.simplefilter("ignore")
    tables = list(tables_in(options.tables))
    of_numbers = [table for table in tables if not table.has_classes]
    of_classes = [table for table in tables if table.has_classes]
    if of_numbers:
        regressions(of_numbers, options.device)
    if of_classes:
        classifications(of_classes, options.device)
    harder_tests(of_numbers, options.device)
    flags(tables, options.device)
    times(tables, options.device)
