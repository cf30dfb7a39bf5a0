"""The manual as a site: `sphinx-build -W docs site`, with the `docs` extra installed."""

import geosynth

project = "geosynth"
release = geosynth.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

# Links name headings as a repository browser does, so that they work in both.
myst_heading_anchors = 3
# Quotation marks and double hyphens are often part of a command.
smartquotes = False

autodoc_member_order = "bysource"
autodoc_typehints = "none"  # The docstrings give the types, in a user's words.
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_use_rtype = False
default_role = "literal"

html_theme = "furo"
html_title = "geosynth"
html_show_copyright = False
html_copy_source = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]


def list_options_once(app, what, name, member, flags, lines):
    """`run` takes every option. The other functions refer to it, although their `help()` lists their own."""
    if name != "geosynth.run" and "Other Parameters" in lines:
        del lines[lines.index("Other Parameters") :]
        lines += ["The other keywords in the signature are as for :func:`geosynth.run`.", ""]


def set_dashes(app, what, name, member, flags, lines):
    """Napoleon counts on smart quotes for the dash after a parameter's name."""
    lines[:] = [line.replace(" -- ", " – ") for line in lines]


def setup(app):
    # Napoleon's own turn has the priority 500.
    app.connect("autodoc-process-docstring", list_options_once, priority=400)
    app.connect("autodoc-process-docstring", set_dashes, priority=600)
