"""Write a page for each public name, and let docstrings use Markdown's formulas and links."""

import importlib
import inspect
import re
import shutil
from pathlib import Path

from navigation import toctree
from public_api import allowed_members

import qiskit_csst as csst

MODULES = ["qiskit_csst.types"]

MARKUP = re.compile(
    r"(?P<verbatim>^[ ]*>>>.*(?:\n.+)*|``.+?``|(?::\w+:)?`[^`]+`_*)(?P<suffix>\w?)"
    r"|^(?P<indent>[ ]*)\$\$(?P<block>[^$]+)\$\$"
    r"|\$(?P<inline>[^$]+)\$"
    r"|\[(?P<text>[^\[\]]+)\]\((?P<url>http[^)\s]+)\)"
    r"|(?P<bullet>^[ ]*- )"
    r"|(?P<bar>\|)",
    re.MULTILINE,
)


def as_rst(match):
    if match["verbatim"]:
        return match["verbatim"] + (rf"\ {match['suffix']}" if match["suffix"] else "")
    if match["block"]:
        indent = match["indent"]
        return f"\n{indent}.. math:: {' '.join(match['block'].split())}\n"
    if match["inline"]:
        return rf"\ :math:`{match['inline']}`\ "
    if match["url"]:
        return f"`{match['text']} <{match['url']}>`__"
    if match["bullet"]:
        return f"\n{match['bullet']}"
    return r"\|"


def convert_docstring(app, what, name, obj, options, lines):
    lines[:] = MARKUP.sub(as_rst, "\n".join(lines)).split("\n")
    if lines[0] and what in ("attribute", "data", "property"):
        lines[0] = f": {lines[0]}"  # Or napoleon would take all before a colon for a type.


def join_attributes(app, what, name, obj, options, lines):
    """Let attributes share a description. Sphinx would take all but the last for a type."""
    lines[:] = [re.sub(r"^:ivar [^:]+", lambda m: m[0].replace(", ", "/"), line) for line in lines]


class AsWritten(str):
    __repr__ = str.__str__


def signature_as_written(app, what, name, obj, options, signature, returns):
    """Keep annotations as the source spells them. Expanded, `ArrayLike` alone fills three lines."""
    if signature is None or what not in ("class", "function", "method"):
        return None
    try:
        found = inspect.signature(obj)
    except ValueError:  # A class with a built-in constructor
        return None
    parameters = [
        each.replace(annotation=AsWritten(each.annotation))
        if isinstance(each.annotation, str)
        else each
        for each in found.parameters.values()
        if each.name not in ("self", "cls") and not each.name.startswith("_")
    ]
    has_result = what != "class" and isinstance(found.return_annotation, str)
    return str(inspect.Signature(parameters)), found.return_annotation if has_result else ""


def directive(name, value):
    if not inspect.isclass(value):
        return f".. autofunction:: {name}\n"
    if (allowed := allowed_members(value)) is not None:
        methods = "".join(f"\n   .. automethod:: {member}\n" for member in sorted(allowed))
        return f".. autoclass:: {name}\n{methods}"
    foreign = [base.__name__ for base in value.__mro__ if "qiskit_csst" not in base.__module__]
    return f".. autoclass:: {name}\n   :members:\n   :inherited-members: {', '.join(foreign)}\n"


def write_pages(app):
    folder = Path(app.srcdir, "docs/api")
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()

    def write(title, module, body):
        heading = f"{title}\n{'=' * len(title)}\n\n.. currentmodule:: {module}\n\n"
        (folder / f"{stem(title)}.rst").write_text(heading + body, "utf-8")

    for name in csst.__all__:
        write(name, "qiskit_csst", directive(name, getattr(csst, name)))
    for name in MODULES:
        module = importlib.import_module(name)
        own = [each for each in module.__all__ if each not in csst.__all__]
        entries = [
            directive(each, value) if inspect.isclass(value) else f".. autodata:: {each}\n"
            for each in own
            for value in [getattr(module, each)]
        ]
        write(name, name, "\n".join([f".. automodule:: {name}\n", *entries]))


def stem(name):
    """Return a file name that stays distinct where a file system ignores case."""
    return f"{name}-class" if name[0].isupper() else name


def link_overview(app, docname, source):
    """Lead from each row of the overview to the page of its name."""
    if docname != "docs/api":
        return
    names = [*csst.__all__, *MODULES]

    def link(row):
        return f"| [{row[1]}](api/{stem(row[2])}.rst)" if row[2] in names else row[0]

    source[0] = re.sub(r"^\| (`([\w.]+)[^`]*`)", link, source[0], flags=re.MULTILINE)
    source[0] += toctree([f"api/{stem(name)}" for name in names])


def setup(app):
    app.connect("builder-inited", write_pages)
    app.connect("source-read", link_overview)
    app.connect("autodoc-process-signature", signature_as_written)
    app.connect("autodoc-process-docstring", convert_docstring, priority=400)  # Before napoleon
    app.connect("autodoc-process-docstring", join_attributes, priority=600)
    return {"parallel_read_safe": True}
