"""Write the manual's tables of checks, figures, criteria and thresholds from the package's own lists and constants."""

import re
from pathlib import Path

from gpytorch_mfcv.held_out.criteria import CRITERIA
from gpytorch_mfcv.results.advice.checks import CHECKS
from gpytorch_mfcv.results.ranking import SHARP_NATS, SHARP_RATIO
from gpytorch_mfcv.results.scores import verdict
from gpytorch_mfcv.results.scores.figures import FIGURES

TABLES = {
    "checks": [("Flag", "When", "Then"), *((f"`{check.flag}`", check.when, check.then) for check in CHECKS)],
    "figures": [("Figure", "Meaning"), *((f"`{figure.name}`", figure.meaning) for figure in FIGURES)],
    "criteria": [("`criterion`", "Maximises"), *((f'`"{name}"`', own.meaning) for name, own in CRITERIA.items())],
    "verdicts": [
        ("`summary().verdict`", "When"),
        (
            '"errors too large"',
            f"The mean square is too large (p < {verdict.TOO_LARGE}), or one fold fails its χ² test "
            f"(p < {verdict.WORST_FOLD} / the number of folds).",
        ),
        (
            '"errors too small"',
            f"The mean square is too small (p < {verdict.TOO_SMALL}), and the 95% intervals hold at least "
            f"{verdict.COVERAGE:.0%} of the targets.",
        ),
        (
            '"consistent"',
            f"Neither holds, or the mean square is within {1 - verdict.NEARLY_RIGHT:.0%} of 1. With few folds or rows, "
            "this is weak evidence.",
        ),
    ],
    "disagreements": [
        ("The best model's", "Is"),
        ("RMSE", f"over {SHARP_RATIO} times that of another"),
        ("log score", f"over {SHARP_NATS} below that of another"),
    ],
}


def with_tables(text: str) -> str:
    def table(marker: re.Match[str]) -> str:
        header, *rows = TABLES[marker[1]]
        lines = [f"| {' | '.join(cells)} |" for cells in (header, ["---"] * len(header), *rows)]
        return "\n".join([f"<!-- table: {marker[1]} -->", "", *lines, "", "<!-- end -->"])

    return re.sub(r"<!-- table: (\w+) -->.*?<!-- end -->", table, text, flags=re.S)


if __name__ == "__main__":
    for page in Path(__file__).parent.glob("*.md"):
        page.write_text(with_tables(page.read_text(encoding="utf-8")), encoding="utf-8")
