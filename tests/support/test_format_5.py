"""What version 0.5.0 pickled, with the figures and the text that it read from each object."""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from gpytorch_mfcv import Coefficients, Marginals
from gpytorch_mfcv.estimators import GPRegressor

from ..helpers import assert_prints_as, close, figures_of

STORED = pickle.loads(gzip.decompress((Path(__file__).parents[1] / "data" / "results_format_5.pickle.gz").read_bytes()))


@pytest.mark.parametrize("name", STORED["results"])
def test_a_result_opens_whole(name):
    blob, expected, flags, ends, by_horizon = STORED["results"][name]
    result = pickle.loads(blob)
    figures = figures_of(result)
    for key, values in expected.items():
        np.testing.assert_allclose(figures[key], values, rtol=1e-8, atol=1e-10, err_msg=key)
    assert sorted(result.summary().flags) == flags
    np.testing.assert_allclose(result.scores("horizon"), by_horizon, rtol=1e-8, atol=1e-10)
    if ends is not None:
        close(torch.stack(result.interval(0.8)), ends)


@pytest.mark.parametrize("name", ["tuned", "neighbours", "counts", "named classes"])
def test_no_remedy_is_stored(name):
    blob = STORED["results"][name][0]
    assert pickle.loads(blob).summary().flags
    assert not any(words in blob for words in (b"refit=True", b"Try ", b"y.log()", b"use the variances"))


@pytest.mark.parametrize("name", STORED["printed"])
def test_it_prints_as_it_did(name):
    blob, text = STORED["printed"][name]
    assert_prints_as(pickle.loads(blob), text)


@pytest.mark.parametrize("name", STORED["marginals"])
def test_marginals_keep_their_distribution(name):
    blob, expected = STORED["marginals"][name]
    close(pickle.loads(blob).log_density(1), expected)


def test_the_estimators_predict_as_they_did():
    for name in ("regressor", "power", "inducing points", "neighbours"):
        blob, table, expected = STORED["estimators"][name]
        assert b"estimators.columns" not in blob
        close(pickle.loads(blob).predict_interval(pd.DataFrame(table)), expected)
    blob, table, expected = STORED["estimators"]["classifier"]
    close(pickle.loads(blob).predict_proba(table), expected)


def test_coefficients_are_found_under_the_name_of_their_earlier_file():
    assert pickle.loads(b"cgpytorch_mfcv.routes.exact.universal_kriging\nCoefficients\n.") is Coefficients


@pytest.mark.parametrize("kind", [GPRegressor, Marginals])
def test_a_later_format_is_a_clear_error(kind):
    with pytest.raises(ValueError, match="format 99.*upgrade"):
        kind.__new__(kind).__setstate__({"format": 99})
