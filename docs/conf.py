"""Sphinx settings. Building the docs runs the tutorials."""

import ffc

project = "ffc"
author = "The ffc developers"
copyright = "2026, the ffc developers"
release = ffc.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "**/.ipynb_checkpoints"]
html_theme = "furo"
default_role = "literal"
autodoc_typehints = "none"
napoleon_use_ivar = True
myst_heading_anchors = 3
nb_execution_mode = "force"
nb_execution_raise_on_error = True
nb_execution_timeout = 600
nb_output_stderr = "remove"
