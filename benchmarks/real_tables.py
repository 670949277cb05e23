"""A folder of real tables, and the ways in which the benchmarks split one into training and test rows."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.datasets import co2, elec_equip, grunfeld, sunspots

from gpytorch_mfcv import Folds

TRAINING_ROWS, TEST_ROWS = 500, 2000
GROUP_COLUMNS = ("track", "School")  # which are no inputs
MAP_COLUMNS = (["longitude", "latitude"], ["easting", "northing"])
MOST_CLASSES = 10
BLOCKS = 8  # along each side of a map


class Split(NamedTuple):
    """The numbers of the training and the test rows, and folds of the training rows that mimic that test."""

    train: np.ndarray
    test: np.ndarray
    folds: Folds | str


class Table(NamedTuple):
    name: str
    x: pd.DataFrame
    y: pd.Series
    groups: pd.Series | None = None

    @property
    def has_classes(self) -> bool:
        return self.y.dtype.kind != "f" and self.y.nunique() <= MOST_CLASSES

    def blocks(self) -> pd.Series | None:
        for pair in MAP_COLUMNS:
            if set(pair) <= set(self.x):
                east, north = (pd.cut(self.x[column], BLOCKS, labels=False) for column in pair)
                return east * BLOCKS + north
        return None


def tables_in(folder: Path) -> Iterator[Table]:
    """Read each CSV file. Its last column is the target, and holds classes if it is text or a few whole numbers."""
    for path in sorted(folder.glob("*.csv*")):
        frame = pd.read_csv(path)
        groups = next((frame.pop(column) for column in GROUP_COLUMNS if column in frame), None)
        yield Table(path.name.split(".")[0], frame.iloc[:, :-1], frame.iloc[:, -1], groups)


def at_random(rows: int, seed: int) -> Split:
    order = np.random.default_rng(seed).permutation(rows)
    count = min(TRAINING_ROWS, int(0.7 * rows))
    return Split(order[:count], order[count : count + TEST_ROWS], "loo")


def by_groups(groups: pd.Series, seed: int) -> Split:
    """Train on rows from half of the groups, and test on rows from the others."""
    random = np.random.default_rng(seed)
    labels = random.permutation(np.unique(groups))
    is_known = groups.isin(labels[: len(labels) // 2]).to_numpy()
    train = random.permutation(np.flatnonzero(is_known))[:TRAINING_ROWS]
    test = random.permutation(np.flatnonzero(~is_known))[:TEST_ROWS]
    return Split(train, test, Folds.groups(groups.iloc[train].to_numpy()))


def series() -> Iterator[tuple[Table, list[Split]]]:
    """Yield tables of statsmodels, each with forecasts from its last eight origins."""

    def forecasts(name: str, x: pd.DataFrame, y: pd.Series, time: pd.Series, horizon: int) -> tuple[Table, list[Split]]:
        step = pd.factorize(time, sort=True)[0]
        splits = []
        for cutoff in step.max() - horizon * np.arange(1, 9):
            train = np.flatnonzero(step <= cutoff)
            folds = Folds.forecasts(step[train], horizon, k=min(20, (cutoff + 1) // horizon * 2 // 3))
            splits.append(Split(train, np.flatnonzero((cutoff < step) & (step <= cutoff + horizon)), folds))
        return Table(name, x, y), splits

    firms = grunfeld.load_pandas().data
    yield forecasts("investments", firms[["firm", "value", "capital"]], firms["invest"], firms["year"], 1)
    spots = sunspots.load_pandas().data
    lags = pd.DataFrame({f"{lag} years ago": spots["SUNACTIVITY"].shift(lag) for lag in (1, 2, 9)})[9:]
    yield forecasts("sunspots", lags, spots["SUNACTIVITY"][9:], spots["YEAR"][9:], 10)
    for name, module in (("carbon dioxide", co2), ("equipment orders", elec_equip)):
        monthly = module.load_pandas().data.iloc[:, 0].resample("MS").mean().dropna()[-300:]
        x = pd.DataFrame({"date": monthly.index, "month": monthly.index.month})
        yield forecasts(name, x, monthly.reset_index(drop=True), x["date"], 12)
