"""The documentation site. Its source is the whole repository, so that the pages' links also work where they are."""

import re
import shutil
from pathlib import Path

import dcvx

project, release, copyright = "dcvx", dcvx.__version__, "the dcvx developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "data/README.md", "docs/*.md"]
html_theme = "furo"
html_title = "dcvx"
myst_heading_anchors = 3
default_role = "code"
smartquotes = False  # A quoted option must stay as it is typed.

autodoc_default_options = {"members": True, "inherited-members": True}
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_rtype = False
strip_signature_backslash = True  # Only with this does napoleon escape the underscore that ends `coef_`.


def add_contents(app, name, source):
    """The sidebar follows the README's table of pages. A page that the table lacks comes last."""
    if name == root_doc:
        listed = re.findall(r"\]\(([\w/-]+)\.md\)", source[0].partition("\n## Docs\n")[2])
        others = [f"docs/{page.stem}" for page in sorted(Path(__file__).parent.glob("*.md"))]
        source[0] += "\n```{toctree}\n:hidden:\n\n" + "\n".join(dict.fromkeys(listed + others)) + "\n```\n"


def skip_member(app, what, name, member, skip, options):
    """Fields are in their class's docstring, and scikit-learn documents the methods that it adds."""
    return skip or not (callable(member) and str(getattr(member, "__module__", "")).startswith("dcvx"))


def add_index(app, error):
    if not error:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("autodoc-skip-member", skip_member)
    app.connect("build-finished", add_index)
