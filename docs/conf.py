"""The manual as a site. Its source is the root of the repository, so that links work there and here alike."""

import inspect
import re
import shutil
from pathlib import Path

import gpytorch_mfcv


def is_alias(thing):
    return not (inspect.isclass(thing) or inspect.isfunction(thing))


project = "gpytorch_mfcv"
author = "The gpytorch_mfcv authors"
release = gpytorch_mfcv.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks keep their outputs, and "make check-notebooks" runs them

autodoc_member_order = "bysource"
autodoc_type_aliases = {name: name for name in gpytorch_mfcv.__all__ if is_alias(getattr(gpytorch_mfcv, name))}
napoleon_use_ivar = True
maximum_signature_line_length = 100
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_static_path = ["static"]
html_css_files = ["outputs.css"]

CONTENTS = {
    "Start": "start why notebooks",
    "Guide": "training folds fitting summary plots comparing calibration tables reading classes large errors",
    "Reference": "api models storing glossary theory benchmarks",
    "Project": "../CHANGELOG development",
}


def add_contents(app, name, source):
    """The pages themselves stay plain Markdown."""
    if name == root_doc:
        for caption, pages in CONTENTS.items():
            source[0] += "\n".join(
                ["\n```{toctree}", ":hidden:", f":caption: {caption}", *map("docs/{}".format, pages.split()), "```\n"]
            )
    elif name == "docs/notebooks":
        source[0] += "\n```{toctree}\n:hidden:\n:glob:\n../notebooks/*\n```\n"


def plain_aliases(app, kind, name, thing, options, *texts):
    """Inside a union, Sphinx would print its own wrapper around the name of an alias."""
    return tuple(text and re.sub(r"TypeAliasForwardRef\('(\w+)'\)", r"\1", text) for text in texts)


def add_index(app, error):
    if error is None and app.builder.format == "html":
        shutil.copy(Path(app.outdir) / f"{root_doc}.html", Path(app.outdir) / "index.html")


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("autodoc-process-signature", plain_aliases)
    app.connect("build-finished", add_index)
