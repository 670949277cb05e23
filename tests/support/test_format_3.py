"""What version 0.3.0 pickled, from every route, with the figures and the text that it read from each object."""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pytest

from gpytorch_mfcv._support.storage.to_format_4 import in_ascii
from gpytorch_mfcv.results.result import series_of

from ..helpers import assert_prints_as, close, figures_of

STORED = pickle.loads(gzip.decompress((Path(__file__).parents[1] / "data" / "results_format_3.pickle.gz").read_bytes()))


@pytest.mark.parametrize("name", STORED["results"])
def test_a_result_opens_whole(name):
    blob, expected, series, error = STORED["results"][name]
    result = pickle.loads(blob)
    figures = figures_of(result)
    assert figures.keys() == expected.keys()
    for key, values in figures.items():
        np.testing.assert_allclose(values, expected[key], rtol=1e-8, atol=1e-10, err_msg=key)
    close(series_of(result), series)
    close(result.summary().rmse_standard_error, error, 1e-6)


@pytest.mark.parametrize("name", STORED["printed"])
def test_it_prints_as_it_did(name):
    blob, text = STORED["printed"][name]
    stored = pickle.loads(blob)
    assert repr(stored).isascii()
    assert_prints_as(stored, in_ascii(text))


def test_a_loss_keeps_its_neighbours():
    blob, value = STORED["loss"]
    mll = pickle.loads(blob)
    close(mll(mll.model(*mll.model.train_inputs), mll.model.train_targets), value)
