"""Sphinx's settings. The pages are plain Markdown, and the API reference follows `wm.__all__`."""

import inspect
import itertools
import re

from docutils import nodes

import wimpmass as wm
from wimpmass.inference.cost import MassCost

project = "wimpmass"
release = wm.__version__
copyright = "The wimpmass developers"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = f"wimpmass {release}"
html_static_path = html_css_files = ["site.css"]
smartquotes = False
highlight_language = "none"  # an indented block is a formula
default_role = "literal"
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autosummary_generate = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

# The sections of the API reference, and the layers whose public names each holds.
SECTIONS = {
    "Detectors": ("detector",),
    "Fits": ("methods", "inference", "comparison", "reconstruction", "diagnosis"),
    "Null results": ("limits",),
    "Studies": ("studies",),
    "Physics": ("physics",),
    "Files": ("io",),
    "Plots": ("plot",),
    "Errors": ("_util",),
}
# A cost's other members are what the fits call.
COST_MEMBERS = ("eta", "minuit", "profile", "visualize")
# As in m_N, or in Q^(1/2).
SCRIPT = re.compile(r"(?:(?<=\b\w)|(?<=Δ\w))_([^\W_²³ᵀⁿ]+|[±−+])|\^\(((?:[^()]|\([^()]*\))*)\)")


def describe(name):
    public = getattr(wm, name)
    if not inspect.isclass(public):
        return f".. autofunction:: {name}"
    # Members of a public base stand under that base, and iminuit documents its own.
    elsewhere = [
        base.__name__
        for base in public.__mro__[1:]
        if base.__name__ in wm.__all__ or not base.__module__.startswith("wimpmass")
    ]
    members = [one for one in COST_MEMBERS if issubclass(public, MassCost) and hasattr(public, one)]
    options = f":members: {', '.join(members)}\n   :inherited-members: {', '.join(elsewhere)}"
    return f".. autoclass:: {name}\n   {options}"


def write_api(app, page, source):
    if page == "figures/paper/numbers":  # paper.md links to it; it is in no table of contents
        source[0] = "---\norphan: true\n---\n" + source[0]
    if page != "api":
        return
    title_of = {layer: title for title, layers in SECTIONS.items() for layer in layers}
    names = {title: [] for title in SECTIONS}
    for name in wm.__all__:
        if callable(public := getattr(wm, name)):
            names[title_of[public.__module__.split(".")[1]]].append(name)
    for title, listed in names.items():
        summary = ".. autosummary::\n   :nosignatures:\n\n   " + "\n   ".join(listed)
        parts = [".. currentmodule:: wimpmass", summary, *map(describe, listed)]
        source[0] += f"\n## {title}\n\n```{{eval-rst}}\n" + "\n\n".join(parts) + "\n```\n"


def escape_bars(app, kind, name, public, options, lines):
    """|x| is an absolute value, and no substitution."""
    lines[:] = [re.sub(r"(?<!\\)\|(\S[^|]*)\|", r"\\|\1\\|", line) for line in lines]


def set_scripts(app, tree, page):
    """Set subscripts and powers in the pages' prose and formulas, and leave code as it is."""
    for text in [] if page == "api" else list(tree.findall(nodes.Text)):
        parent = text.parent
        is_formula = isinstance(parent, nodes.literal_block) and parent["language"] == "none"
        if isinstance(parent, nodes.literal | nodes.FixedTextElement) and not is_formula:
            continue
        kinds = itertools.cycle((nodes.inline, nodes.subscript, nodes.superscript))
        if len(pieces := SCRIPT.split(text)) > 1:
            parent.replace(text, [k("", p) for k, p in zip(kinds, pieces, strict=False) if p])


def setup(app):
    app.connect("doctree-resolved", set_scripts)
    app.connect("source-read", write_api)
    app.connect("autodoc-process-docstring", escape_bars)
