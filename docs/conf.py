"""Sphinx's settings. `make docs` builds the site."""

import re

import dswtorch

project = "dswtorch"
release = dswtorch.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 4
smartquotes = False

default_role = "code"  # docstrings mark code as Markdown does
add_module_names = False
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
autodoc_preserve_defaults = True
autodoc_member_order = "bysource"
autoclass_content = "both"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_theme_options = {"light_css_variables": {"code-font-size": "72%"}}  # 100 columns fit
html_title = project
html_copy_source = html_show_copyright = False


def _complete_reference(app, page, source):
    """A public name that reference.md does not place still appears, at its end."""
    if page != "reference":
        return
    placed = set(re.findall(r":: (\w+)", source[0]))
    for name in sorted(set(dswtorch.__all__) - placed):
        kind = "class" if isinstance(getattr(dswtorch, name), type) else "function"
        source[0] += f"\n```{{eval-rst}}\n.. auto{kind}:: dswtorch.{name}\n```\n"


def setup(app):
    app.connect("source-read", _complete_reference)
