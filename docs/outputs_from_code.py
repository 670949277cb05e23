"""Run the code of the manual's pages, and write into them what it prints and draws.

Each page runs on its own. What a block prints stands in a block of text after it. What it draws is saved, in order,
under the names of the pictures that follow it.
"""

import io
import re
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path

import matplotlib
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCED = r"(?:(?!^```).)*```\n"
BLOCK = re.compile(rf"^(```python\n{FENCED})(?:\n```text\n{FENCED})?((?:\n!\[[^\n]*\n)*)", re.S | re.M)


def with_outputs(page: Path, save: Callable[[Figure, Path], object]) -> str:
    """Give the text of a page with fresh outputs, and hand each figure to ``save`` with its file."""
    torch.set_default_dtype(torch.float32)
    names: dict[str, object] = {}

    def run(block: re.Match[str]) -> str:
        code, pictures = block.groups()
        with redirect_stdout(io.StringIO()) as printed:
            exec(code.removeprefix("```python").removesuffix("```\n"), names)
        for number, file in zip(pyplot.get_fignums(), re.findall(r"\]\((.*)\)", pictures), strict=True):
            save(pyplot.figure(number), page.parent / file)
        pyplot.close("all")
        return code + (f"\n```text\n{printed.getvalue()}```\n" if printed.getvalue() else "") + pictures

    return BLOCK.sub(run, page.read_text(encoding="utf-8"))


if __name__ == "__main__":
    matplotlib.use("Agg")
    for page in map(Path, sys.argv[1:] or PAGES):
        print(page.name, flush=True)
        page.write_text(with_outputs(page, lambda figure, file: figure.savefig(file, dpi=90)), encoding="utf-8")
