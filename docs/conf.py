"""Sphinx settings. Nothing here needs a network, to build the manual or to read it."""

import sys
from pathlib import Path

import bisimlqr

sys.path.insert(0, str(Path(__file__).parent))

project = "bisimlqr"
copyright = "2026, The bisimlqr developers"
release = bisimlqr.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "generated"]
exclude_patterns = ["_build"]
default_role = "py:obj"
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types in words
napoleon_custom_sections = [("Attributes", "params_style")]  # which keeps "a, b : ndarray" whole
napoleon_use_param = False
napoleon_use_rtype = False

html_theme = "furo"
html_static_path = ["wide.css"]
html_css_files = ["wide.css"]
html_title = f"bisimlqr {release}"
