"""Sphinx settings for the manual."""

import skregot

project = "skregot"
author = "the skregot developers"
release = skregot.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give shapes, which say more
default_role = "code"
napoleon_use_ivar = True
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"skregot {release}"
html_show_copyright = False
