"""No figure and no flag changes unnoticed. Other tests say that they are right."""

import json
import pickle

import pytest

from .pinned_cases import CASES, PINS, pins_of, result_of

PINNED = json.loads(PINS.read_text())


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_result_and_its_stored_copy_give_the_pinned_figures_and_flags(name):
    result = result_of(name)
    expected = PINNED[name]
    for own in (result, pickle.loads(pickle.dumps(result))):
        pins = pins_of(own)
        assert (pins["flags"], pins["verdict"]) == (expected["flags"], expected["verdict"])
        assert pins["figures"].keys() == expected["figures"].keys()
        for figure, values in pins["figures"].items():
            assert values == pytest.approx(expected["figures"][figure], rel=1e-5), figure
