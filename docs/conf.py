"""The settings of the manual. `tools/docs` builds it."""

import os
import sys
from pathlib import Path

from sphinx.application import Sphinx

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

import hybrid_mpi
from tools.support.reference_pages import fill_in

project = "hybrid_mpi"
release = hybrid_mpi.__version__

# MathJax is copied into the site, so that it can be read without a network too.
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]

myst_heading_anchors = 3
myst_fence_as_directive = ["math"]
smartquotes = False  # it would turn the two hyphens of a flag into a dash

nb_execution_mode = "cache"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_show_tb = True
nb_execution_timeout = 1200
os.environ["PYTHONSTARTUP"] = str(Path(__file__).resolve().with_name("notebook_startup.py"))
suppress_warnings = ["myst-nb.lexer"]  # a notebook that was left unrun has no language to highlight

default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types in words
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = False  # parameters that share a description stay on one line
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"hybrid_mpi {release}"
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["manual.css"]


def _fill_in_the_reference(app: Sphinx, name: str, source: list[str]) -> None:
    if "<!-- generated:" in source[0]:
        source[0] = fill_in(source[0])
        app.env.note_reread()  # the page follows the code, which Sphinx does not watch


def setup(app: Sphinx) -> None:
    app.connect("source-read", _fill_in_the_reference)
