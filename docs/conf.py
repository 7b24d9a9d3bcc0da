"""Sphinx's settings for the manual. From the repository's root, this builds it and runs the notebooks:

./with-firedrake sphinx-build docs build/manual
"""

import os
import re

from sphinx.application import Sphinx

# Otherwise PETSc takes the options of sphinx-build for misspelt options of its own.
os.environ["FIREDRAKE_DISABLE_OPTIONS_LEFT"] = "1"

project = "firedrake_formopt"
html_title = "firedrake formopt"
html_theme = "furo"
extensions = ["myst_nb", "sphinx.ext.autodoc"]
exclude_patterns = ["conf.py", "**/*.ipynb", "**/.ipynb_checkpoints", "**/runs"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_custom_formats = {".py": ["jupytext.reads", {"fmt": "py:percent"}]}
nb_execution_mode = "cache"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 900

add_module_names = False
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_preserve_defaults = True
autodoc_typehints = "none"


def as_restructured_text(app: Sphinx, kind: str, name: str, item: object, options: object, lines: list[str]) -> None:
    """Our docstrings are plain text, with code in backticks and with equations as indented paragraphs."""
    paragraphs = []
    for paragraph in "\n".join(lines).strip("\n").split("\n\n"):
        if paragraph.startswith("    "):
            paragraphs.append(f".. code-block:: text\n\n{paragraph}")
        else:
            text = re.sub(r"`[^`]+`|[|*\\_]", _escaped, paragraph)
            is_list = re.match(r"(- |\d+\. )", text)
            paragraphs.append(text if is_list else re.sub(r"\n *", " ", text).replace(" - ", " \\- "))
    lines[:] = [*"\n\n".join(paragraphs).split("\n"), ""]


def _escaped(match: re.Match[str]) -> str:
    return f"\\ `{match[0]}`\\ " if match[0].startswith("`") else f"\\{match[0]}"


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", as_restructured_text)
