"""The site: `make docs`. The reference comes from the docstrings and the command's help."""

import inspect
import re

from vp_sionna.environment import quiet_tensorflow

quiet_tensorflow()

import vp_sionna  # noqa: E402

project = html_title = "vp_sionna"
release = vp_sionna.__version__
extensions = [
    "myst_nb",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinxarg.ext",
]
html_theme, html_show_copyright, html_show_sourcelink = "furo", False, False
html_static_path, html_css_files, templates_path = ["site/static"], ["manual.css"], ["site"]
exclude_patterns = ["site"]
default_role, highlight_language = "literal", "none"
smartquotes = False  # It would turn --snr into a dash.
myst_heading_anchors, nb_execution_mode = 3, "off"
add_module_names, autodoc_typehints, autodoc_member_order = False, "none", "bysource"
autodoc_inherit_docstrings, python_maximum_signature_line_length = False, 80
napoleon_custom_sections = [("Call args", "params_style"), ("Outputs", "params_style")]
napoleon_use_ivar, napoleon_use_rtype = True, False
# Overrides that say nothing new, and what only this package calls.
UNLISTED = {"get_config", "from_config", "check_group", "of", "option_names"}
UNLISTED |= {"tally", "user_sums"}


def own_signature(app, kind, name, member, *_):
    """Sphinx would show that of Keras's `__new__`."""
    if kind != "class":
        return None
    is_made_for_the_user = issubclass(member, tuple) or member is vp_sionna.Row
    parameters = [] if is_made_for_the_user else inspect.signature(member).parameters.values()
    plain = [x.replace(annotation=x.empty) for x in parameters if not x.name.startswith("_")]
    return str(inspect.Signature(plain)) if plain else "", None


def escape_markup(app, kind, name, member, options, lines):
    """In a docstring's prose, | and * are mathematics. Examples and equations stay as they are."""
    is_example = is_equation = False
    for number, line in enumerate(lines):
        is_example = bool(line) and (is_example or line.lstrip().startswith(">>>"))
        if line[:1].strip():
            is_equation = line.startswith(".. math::")
        if not (is_example or is_equation):
            lines[number] = re.sub(r"`[^`]*`|[|*]", escaped, line)


def escaped(match):
    """Return a | or * with a backslash, and code as it is, or as a link if it is a public name."""
    text = match[0]
    if not text.startswith("`"):
        return "\\" + text
    if text.strip("`") in vp_sionna.__all__:
        return f":py:obj:{text}"
    return text


def setup(app):
    app.connect("autodoc-process-signature", own_signature)
    app.connect("autodoc-process-docstring", escape_markup, priority=100)
    app.connect("autodoc-skip-member", lambda app, kind, name, *_: name in UNLISTED or None)
