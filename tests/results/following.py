"""Following advice to the letter, and judging what comes of it by fresh data."""

import re

from gpytorch_mfcv import Marginals


def call_in(text, start):
    """Find the first call that begins so, as the advice writes it, with any methods that are called on its value."""
    arguments = r"(\([^()]*\)|[^()])*\)"
    return re.search(rf"(?<![.\w]){re.escape(start)}{arguments}(\.\w+\({arguments})*", text)[0]


def fresh_score(fitted, x, y):
    prediction = fitted.predict(x, observation_noise=True)
    if not isinstance(prediction, Marginals):
        prediction = Marginals(prediction.mean, prediction.variance)
    return prediction.log_density(y).mean().item()
