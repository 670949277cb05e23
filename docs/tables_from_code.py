"""Write the manual's tables of checks, figures and criteria from the package's own lists."""

import re
from pathlib import Path

from gpytorch_mfcv.advice.checks import CHECKS
from gpytorch_mfcv.scores.criteria import CRITERIA
from gpytorch_mfcv.scores.figures import FIGURES

TABLES = {
    "checks": [("Flag", "When", "Then"), *((f"`{check.flag}`", check.when, check.then) for check in CHECKS)],
    "figures": [("Figure", "Meaning"), *((f"`{figure.name}`", figure.meaning) for figure in FIGURES)],
    "criteria": [("`criterion`", "Maximises"), *((f'`"{name}"`', own.meaning) for name, own in CRITERIA.items())],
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
