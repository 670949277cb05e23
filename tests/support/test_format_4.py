"""What version 0.4.0 pickled, with the figures and the text that it read from each object."""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ..helpers import assert_prints_as, close, figures_of

STORED = pickle.loads(gzip.decompress((Path(__file__).parents[1] / "data" / "results_format_4.pickle.gz").read_bytes()))


@pytest.mark.parametrize("name", STORED["results"])
def test_a_result_opens_whole(name):
    blob, expected, flags = STORED["results"][name]
    result = pickle.loads(blob)
    figures = figures_of(result)
    for key, values in expected.items():
        np.testing.assert_allclose(figures[key], values, rtol=1e-8, atol=1e-10, err_msg=key)
    assert sorted(result.summary().flags) == flags


@pytest.mark.parametrize("name", STORED["printed"])
def test_it_prints_as_it_did(name):
    blob, text = STORED["printed"][name]
    assert_prints_as(pickle.loads(blob), text)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_the_estimators_predict_as_they_did():
    blob, table, expected = STORED["estimators"]["regressor"]
    close(pickle.loads(blob).predict(pd.DataFrame(table)), expected)
    blob, table, expected = STORED["estimators"]["classifier"]
    close(pickle.loads(blob).predict_proba(table), expected)


@pytest.mark.parametrize("name", STORED["marginals"])
def test_marginals_keep_their_moments_and_make_no_interval_from_those_alone(name):
    blob, mean, variance = STORED["marginals"][name]
    for marginals in (pickle.loads(blob), pickle.loads(pickle.dumps(pickle.loads(blob)))):
        close(marginals.variance, variance)
        close(marginals.confidence_region()[0], mean - 2 * variance**0.5)
        with pytest.raises(ValueError, match="not available"):
            marginals.interval()


@pytest.mark.parametrize("name", STORED["lacking"])
def test_a_result_names_what_it_was_stored_without(name):
    result = pickle.loads(pickle.dumps(pickle.loads(STORED["lacking"][name])))
    assert result.scores("fold")["coverage"].notna().all()
    with pytest.raises(ValueError, match="stored without their likelihood or transform"):
        result.interval()
    with pytest.raises(ValueError, match="stored without their horizons"):
        result.scores("horizon")
