"""The manual's settings. It builds offline; on Read the Docs it also links to other manuals."""

import builtins
import doctest
import os
import re

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx_astropy.conf.v2 import *  # noqa: F403
from sphinx_astropy.conf.v2 import html_theme_options

import epsfastrom

project = "epsfastrom"
author = "The epsfastrom developers"
copyright = f"2026, {author}"
version = release = epsfastrom.__version__

nitpicky = True
if os.environ.get("READTHEDOCS") == "True":
    intersphinx_mapping = {
        "python": ("https://docs.python.org/3/", None),
        "numpy": ("https://numpy.org/doc/stable/", None),
        "scipy": ("https://docs.scipy.org/doc/scipy/", None),
        "matplotlib": ("https://matplotlib.org/stable/", None),
        "astropy": ("https://docs.astropy.org/en/stable/", None),
        "photutils": ("https://photutils.readthedocs.io/en/stable/", None),
    }
else:
    intersphinx_mapping = {}

# Only other projects' names may go unresolved. A broken reference to one of ours fails the build.
_packages = "astropy|concurrent|distributed|enum|gwcs|matplotlib|numpy|os|pathlib|photutils|scipy"
nitpick_ignore_regex = [
    ("py:.*", rf"({_packages})(\..+)?"),
    ("py:.*", "|".join(map(re.escape, dir(builtins)))),
]

# The docstrings give the types, in words meant for readers.
autodoc_typehints = "none"
automodapi_inheritance_diagram = False
automodsumm_inherited_members = False

# The plots run examples that carry this option of pytest-doctestplus.
doctest.register_optionflag("FLOAT_CMP")
plot_formats = [("png", 130)]
plot_html_show_formats = False
plot_html_show_source_link = False

html_title = f"{project} {release}"
html_show_sourcelink = False
html_last_updated_fmt = None
html_math_renderer = "mathml"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
templates_path = ["_templates"]
exclude_patterns = ["_build", "_templates"]
html_sidebars = {"**": ["all-pages"]}
html_theme_options |= {"navbar_center": [], "navigation_with_keys": False}


def _resolve_at_top_level(app, env, node, text):
    """A subpackage's docstring names its neighbours plainly, but most are listed at the top."""
    target = node["reftarget"]
    if node.get("refdomain") != "py" or target.partition(".")[0] not in epsfastrom.__all__:
        return None
    return env.get_domain("py").resolve_xref(
        env, node["refdoc"], app.builder, node["reftype"], f"epsfastrom.{target}", node, text
    )


def _drop_format_table(app, what, name, obj, options, lines):
    """astropy's registry appends a table to ``read`` and ``write``, which numpydoc mangles."""
    for index, line in enumerate(lines):
        if line.strip().startswith("The available built-in formats are"):
            del lines[index:]


def _drop_private_bases(app, name, obj, options, bases):
    """They have no page to link to."""
    ours = [base for base in bases if base.__module__.startswith("epsfastrom")]
    private = [base for base in ours if base.__name__ not in epsfastrom.__all__]
    bases[:] = [base for base in bases if base not in private] or [object]


def _drop_private_arguments(app, what, name, obj, options, signature, returns):
    """Users are given objects of such a class, and do not make them."""
    return ("", returns) if what == "class" and re.search(r"[( ]_\w", signature or "") else None


def _write_mathml(translator, node):
    """Browsers draw MathML themselves, whereas MathJax would need the network."""
    is_block = isinstance(node, nodes.math_block)
    formula = tex2mathml(node.astext(), as_block=is_block)
    translator.body.append(f"<p>{formula}</p>" if is_block else formula)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (_write_mathml, None), (_write_mathml, None))
    app.connect("missing-reference", _resolve_at_top_level)
    app.connect("autodoc-process-signature", _drop_private_arguments)
    app.connect("autodoc-process-bases", _drop_private_bases)
    app.connect("autodoc-process-docstring", _drop_format_table, priority=100)
