"""Sphinx's configuration. CONTRIBUTING.md has the command that builds the site."""

import inspect
import os
import re
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

import dwiatlas

DOCS = Path(__file__).resolve().parent
_FILE = "a pathlike object or string representing (an existing|a) file"  # Nipype's words.

project, author, release = "dwiatlas", "The dwiatlas developers", dwiatlas.__version__
project_copyright = author

# Napoleon reads the numpydoc format. Unlike numpydoc's own extension, it takes further sections.
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
napoleon_google_docstring = False
napoleon_custom_sections = [("Inputs", "params_style"), ("Outputs", "params_style")]
napoleon_use_ivar = True
napoleon_use_rtype = False
autodoc_typehints = "none"  # The docstrings give the types, in words.
default_role = "literal"
myst_heading_anchors = 4
smartquotes = False  # It would turn the two hyphens of a flag into a dash.

html_theme = "furo"
html_title = f"dwiatlas {release}"
html_extra_path = ["graph.svg"]
html_show_sourcelink = False

PAGE_OF = {
    DOCS.parent / "README.md": DOCS / "index.md",
    DOCS.parent / "CONTRIBUTING.md": DOCS / "contributing.md",
    DOCS.parent / "CHANGELOG.md": DOCS / "changelog.md",
    DOCS.parent / "examples": DOCS / "examples.md",
}
"""The page of the site that shows each file or folder outside docs/."""


def site_links(text: str, folder: Path) -> str:
    """Return Markdown from `folder` with its links made relative to the site's pages.

    The links are written for a code host. One to a file that no page shows becomes a download.
    """

    def relinked(match: re.Match[str]) -> str:
        target = (folder / match[0]).resolve()
        return os.path.relpath(PAGE_OF.get(target, target), DOCS)

    return re.sub(r"(?<=\]\()[\w./-]+(?=[#)])", relinked, text)


def prepare_page(app: Sphinx, name: str, source: list[str]) -> None:
    """Mend a page's links, and put every script of examples/ on the page of examples."""
    source[0] = site_links(source[0], DOCS)
    if name == "examples":
        for script in sorted(DOCS.parent.glob("examples/*.py")):
            source[0] += (
                f"\n## {script.name}\n\n```{{literalinclude}} ../examples/{script.name}\n```\n"
            )


def prepare_included(app: Sphinx, path: Path, parent: str, source: list[str]) -> None:
    """Mend the links of a file that a page includes."""
    source[0] = site_links(source[0], (DOCS / path).parent)


def add_fields(
    app: Sphinx, kind: str, name: str, found: Any, options: Any, lines: list[str]
) -> None:
    """Add an interface's traits to its docstring, as the sections Inputs and Outputs."""
    if not (inspect.isclass(found) and hasattr(found, "input_spec")):
        return
    added = []
    for title, spec in (("Inputs", found.input_spec()), ("Outputs", found.output_spec())):
        added += ["", title, "-" * len(title)]
        for field, trait in sorted(spec.items(), key=lambda item: not item[1].mandatory):
            notes = [re.sub(_FILE, "a file", trait.full_info(spec, field, None))]
            notes += ["required"] if trait.mandatory else []
            notes += [f"default {getattr(spec, field)!r}"] if trait.usedefault else []
            added += [f"{field} : {', '.join(notes)}", f"    {trait.desc}"]
    end = lines.index("Examples") if "Examples" in lines else len(lines)
    lines[end:end] = [*added, ""]


def setup(app: Sphinx) -> None:
    """Connect the functions above to Sphinx's events."""
    app.connect("source-read", prepare_page)
    app.connect("include-read", prepare_included)
    app.connect("autodoc-process-docstring", add_fields, priority=400)  # Before Napoleon's 500.
