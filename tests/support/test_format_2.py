"""What version 0.2.0 pickled, from every route and structure, with the figures that it read from each object."""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pytest

from gpytorch_mfcv._support.storage.to_format_4 import in_ascii

from ..helpers import assert_prints_as, close, figures_of

STORED = pickle.loads(gzip.decompress((Path(__file__).parents[1] / "data" / "results_format_2.pickle.gz").read_bytes()))


@pytest.mark.parametrize("name", STORED["results"])
def test_a_result_opens_whole(name):
    blob, expected = STORED["results"][name]
    figures = figures_of(pickle.loads(blob))
    assert figures.keys() == expected.keys()
    for key, values in figures.items():
        np.testing.assert_allclose(values, expected[key], rtol=1e-8, atol=1e-10, err_msg=key)


def test_a_summary_prints_as_it_did():
    blob, text = STORED["summary"]
    assert_prints_as(pickle.loads(blob), in_ascii(text))


@pytest.mark.parametrize("name", STORED["losses"])
def test_a_loss_gives_its_value(name):
    blob, value = STORED["losses"][name]
    mll = pickle.loads(blob)
    close(mll(mll.model(*mll.model.train_inputs), mll.model.train_targets), value)
