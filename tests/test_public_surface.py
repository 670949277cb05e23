"""What help() and an editor show of every public name."""

import doctest
import inspect
import re

import pytest
import torch

import gpytorch_mfcv
from gpytorch_mfcv import distributed, plots

MADE_BY_US = {"CVResult", "Summary", "Ranking", "Fitted", "Comparison", "Marginals", "ChiSquare", "Coefficients"}
MAIN = ["MultiFoldCVLoss", "cross_validate", "fold_residuals", "fit", "compare", "predict", "Folds", "Informative"]


def public():
    for module in (gpytorch_mfcv, plots, distributed):
        for name in module.__all__:
            thing = getattr(module, name)
            if inspect.isfunction(thing) or (inspect.isclass(thing) and thing.__module__.startswith("gpytorch_mfcv")):
                yield name, thing
                for member in vars(thing) if inspect.isclass(thing) else ():
                    if not member.startswith("_") and inspect.isroutine(method := getattr(thing, member, None)):
                        yield f"{name}.{member}", method


PUBLIC = {name: thing for name, thing in public() if not inspect.isdatadescriptor(thing)}


@pytest.mark.parametrize("name", sorted(PUBLIC.keys() - MADE_BY_US))
def test_every_parameter_is_typed_and_described(name):
    thing = PUBLIC[name]
    if not callable(thing):  # a lazy attribute
        assert thing.__doc__
        return
    signature = inspect.signature(thing)
    text = inspect.getdoc(thing)
    for parameter in signature.parameters.values():
        if parameter.name != "self":
            assert parameter.annotation is not parameter.empty
            assert not re.search(r"\bAny\b", str(parameter.annotation))
            assert re.search(rf"^    \*{{0,2}}{parameter.name}: ", text, re.M), parameter.name
    assert not re.search(r"\bAny\b", str(signature.return_annotation))
    assert inspect.isclass(thing) or signature.return_annotation == "None" or "Returns:" in text


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted({*MAIN, *(name for name, thing in PUBLIC.items() if ">>>" in thing.__doc__)}))
def test_each_example_runs_as_it_stands(name):
    torch.set_default_dtype(torch.float32)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, None)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted
    assert not outcome.failed
