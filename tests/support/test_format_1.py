"""What release 0.1.0 pickled, with the figures that it read from each object. Half were stored after use."""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pytest

from gpytorch_mfcv import CVResult, Summary
from gpytorch_mfcv._support.storage.to_format_4 import in_ascii

from ..helpers import assert_prints_as, close, figures_of

STORED = pickle.loads(gzip.decompress((Path(__file__).parents[1] / "data" / "results_format_1.pickle.gz").read_bytes()))


@pytest.mark.parametrize("name", STORED["results"])
def test_a_result_opens_whole_and_can_be_stored_again(name):
    blob, expected = STORED["results"][name]
    opened = pickle.loads(blob)
    assert type(opened) is CVResult
    for result in (opened, pickle.loads(pickle.dumps(opened))):
        figures = figures_of(result)
        assert figures.keys() == expected.keys()
        for key, values in figures.items():
            np.testing.assert_allclose(values, expected[key], rtol=1e-8, atol=1e-10, err_msg=key)
        assert "RMSE" in repr(result.summary())


def test_a_summary_and_a_comparison_print_as_they_did():
    blob, text, rmse = STORED["summary"]
    summary = pickle.loads(blob)
    assert type(summary) is Summary
    assert repr(summary) == repr(pickle.loads(pickle.dumps(summary)))
    assert_prints_as(summary, in_ascii(text))
    assert summary.rmse == rmse
    assert_prints_as(pickle.loads(STORED["comparison"][0]), STORED["comparison"][1])


def test_a_loss_gives_its_value():
    blob, value = STORED["loss"]
    mll = pickle.loads(blob)
    close(mll(mll.model(*mll.model.train_inputs), mll.model.train_targets), value)
