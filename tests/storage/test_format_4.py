"""What version 0.4.0 pickled, with the figures and the text that it read from each object."""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ..helpers import close, figures_of

STORED = pickle.loads(gzip.decompress((Path(__file__).parents[1] / "data" / "results_format_4.pickle.gz").read_bytes()))


@pytest.mark.parametrize("name", STORED["results"])
def test_a_result_opens_whole(name):
    blob, expected, flags = STORED["results"][name]
    result = pickle.loads(blob)
    figures = figures_of(result)
    assert figures.keys() == expected.keys()
    for key, values in figures.items():
        np.testing.assert_allclose(values, expected[key], rtol=1e-8, atol=1e-10, err_msg=key)
    assert sorted(result.summary().flags) == flags


@pytest.mark.parametrize("name", STORED["printed"])
def test_it_prints_as_it_did(name):
    blob, text = STORED["printed"][name]
    assert repr(pickle.loads(blob)) == text


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_the_estimators_predict_as_they_did():
    blob, table, expected = STORED["estimators"]["regressor"]
    close(pickle.loads(blob).predict(pd.DataFrame(table)), expected)
    blob, table, expected = STORED["estimators"]["classifier"]
    close(pickle.loads(blob).predict_proba(table), expected)
