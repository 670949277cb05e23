"""What version 0.6.0 pickled, with the figures that it read from each object. Run this module to write them."""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch import kernels

from gpytorch_mfcv import Fitted, compare, cross_validate, fit
from gpytorch_mfcv.estimators import GPRegressor
from gpytorch_mfcv.fitting.fit import calibration_of
from gpytorch_mfcv.results.calibration.spread import Spread

from ..helpers import close, data

FILE = Path(__file__).parents[1] / "data" / "results_format_6.pickle.gz"
SITE = np.arange(40) // 4
QUARTERS = pd.DataFrame({"date": pd.date_range("2000", periods=20, freq="QS", tz="Asia/Tokyo")})
READERS = {
    "fit, before a later one": lambda own: own.cross_validate(SITE, refit=False).variance,
    "fit, by a blend": lambda own: own.cross_validate(2, refit=True).variance,
    "model, with its history": lambda own: cross_validate(own, 2, "constant", refit=True).variance,
    "ranking, by a blend": lambda own: own.to_frame()["score"].tolist(),
    "result, under an outcome transform": lambda own: torch.stack(own.interval(0.8)),
    "estimator, of groups": lambda own: torch.stack(own.cross_validate(refit=False).interval()),
    "result, refitted and calibrated": lambda own: torch.stack([own.variance, own.standardized(), own.covariance()[0]]),
    "estimator, of many zeros": lambda own: own.predict(own.model_.train_inputs[0]),
    "estimator, of a series": lambda own: np.r_[own.predict(QUARTERS), own.ranking_.to_frame()["score"]],
}


def objects():
    from botorch.models import SingleTaskGP
    from botorch.models.transforms import Bilog

    x, y = data(40)
    first = GPRegressor(kernels.ScaleKernel(kernels.MaternKernel()), calibration=None).fit(x, y).fitted_
    tuned = fit(first, SITE)
    ranking = compare({"first": first.cross_validate(5), "tuned": tuned.cross_validate(5)}, {"log": 1, "crps": 2})
    bent = cross_validate(SingleTaskGP(x, y[:, None], outcome_transform=Bilog()), 4)
    grouped = GPRegressor().fit(x, y, groups=SITE)
    zeros = GPRegressor(transform="power").fit(x, y.clamp_min(0))
    series = GPRegressor().fit(QUARTERS[:16], y[:16] + torch.tensor([5.0, 0, -4, 1]).repeat(4))
    made = (first, tuned, tuned.model, ranking, bent, grouped, grouped.cross_validate(), zeros, series)
    return dict(zip(READERS, made, strict=True))


@pytest.mark.parametrize("name", READERS)
def test_it_opens_whole(name):
    blob, expected = pickle.loads(gzip.decompress(FILE.read_bytes()))[name]
    close(READERS[name](pickle.loads(blob)), expected, 1e-3 if name.startswith(("fit, by", "model")) else 1e-9)


def test_a_fit_of_format_5_loses_the_names_of_compiled_wrappers():
    fitted = GPRegressor(calibration=None).fit(*data(20)).fitted_
    state = fitted.__getstate__()
    parameters, buffers, free, sums = state["snapshots"][1]
    wrapped = {name.replace("covar_module.", "covar_module._orig_mod."): value for name, value in parameters.items()}
    old = Fitted.__new__(Fitted)
    old.__setstate__(state | {"format": 5, "snapshots": [None, (wrapped, buffers, free, sums), None]})
    close(old.cross_validate(4, refit=False).mean, fitted.cross_validate(4, refit=False).mean)


def test_a_calibration_of_format_5_is_learnt_again_as_it_was():
    state = GPRegressor(calibration="loo", starts=1).fit(*data(60)).fitted_.__getstate__()
    calibration = {name: state["calibration"][name] for name in ("folds", "kind", "correction", "names")}
    old = Fitted.__new__(Fitted)
    old.__setstate__(state | {"format": 5, "calibration": calibration | {"cases": state["calibration"]["cases"][:5]}})
    cases = calibration_of(pickle.loads(pickle.dumps(old))).cases
    close(Spread.learn(cases.where(cases.row >= 0)).knots[0][1], (np.arange(60) + 0.5) / 60)


if __name__ == "__main__":
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    stored = {name: (pickle.dumps(own), np.asarray(READERS[name](own)).tolist()) for name, own in objects().items()}
    FILE.write_bytes(gzip.compress(pickle.dumps(stored), mtime=0))
