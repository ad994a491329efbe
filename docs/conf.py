"""Sphinx settings for the manual. The build needs no network."""

import scml_sc

project = "scml_sc"
author = "The scml_sc developers"
project_copyright = author
release = scml_sc.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
templates_path = ["_templates"]
exclude_patterns = ["_build", "_templates"]
default_role = "literal"
html_theme = "furo"
html_title = f"{project} {release}"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
napoleon_google_docstring = False
napoleon_use_rtype = False
# Returns is free text that lists what is written to the AnnData, as in scanpy.
napoleon_custom_sections = [("Returns", "notes_style")]
