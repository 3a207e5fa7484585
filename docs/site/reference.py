"""The reference: a page for each public namespace, made from its docstrings."""

import inspect
import pkgutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from docutils import nodes
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util.nodes import make_refnode
from torch.nn import Module

import torchhawkes as th

# Classes that users meet, but do not reach through ``th``.
OTHERS = {
    "Results": [
        "analysis.inference.ancestry:Parents",
        "analysis.forecast.backtesting:Backtest",
        "analysis.forecast.cascades:FinalSize",
        "analysis.inference.criteria:Criteria",
        "analysis.inference.edges:EdgeTests",
        "analysis.forecast.forecasting:Forecast",
        "analysis.diagnostics.goodness:GoodnessOfFit",
        "analysis.forecast.grids:Rates",
        "analysis.inference.posterior.draws:Posterior",
        "analysis.search.selection:Selection",
        "analysis.inference.uncertainty:StandardErrors",
        "analysis.diagnostics.verdict.judging:Verdict",
    ],
    "Lightning's modules": [
        "trainers.lightning.module:HawkesModule",
        "trainers.lightning.data:HawkesDataModule",
        "trainers.lightning.neural:SequenceModule",
        "trainers.lightning.neural:SequenceDataModule",
        "trainers.lightning.fitted:FitModule",
        "trainers.lightning.fitted:FitDataModule",
    ],
}
# Much of these classes lies in bases that have no entry of their own.
INHERITING = {"Hawkes", "nn.HawkesHead", "nn.SequenceModel"}


def public(module: Any) -> Iterator[tuple[str, Any]]:
    """A namespace's classes and functions, by name."""
    defined = [
        name
        for name, own in vars(module).items()
        if getattr(own, "__module__", "") == module.__name__ and not name.startswith("_")
    ]
    for name in sorted(getattr(module, "__all__", defined), key=str.lower):
        if callable(own := getattr(module, name)):
            yield name, own


def namespaces() -> Iterator[tuple[str, Any]]:
    """Each namespace, with what comes between ``th.`` and its names."""
    yield "", th
    for name in th.__all__:
        if inspect.ismodule(own := getattr(th, name)):
            yield f"{name}.", own


def entry(module: str, name: str, own: Any) -> str:
    if not inspect.isclass(own):
        return f".. autofunction:: {module}::{name}\n"
    inherited = "   :inherited-members: Module, Stateful\n" if name in INHERITING else ""
    is_tuple = issubclass(own, tuple)  # Its fields have only Python's own docstrings.
    hidden = f"   :exclude-members: {', '.join(own._fields)}\n" if is_tuple else ""
    signature = "()" if own.__init__ is Module.__init__ else ""  # not Module's *args
    return f".. autoclass:: {module}::{name}{signature}\n   :members:\n{inherited}{hidden}"


def write_pages(app: Sphinx) -> None:
    pages, seen = {}, set()
    for prefix, module in namespaces():
        fresh = [(prefix + name, own) for name, own in public(module) if own not in seen]
        seen.update(own for _, own in fresh)
        pages[f"th.{prefix}".rstrip(".")] = [entry("torchhawkes", *named) for named in fresh]
    for title, paths in OTHERS.items():
        full = [f"torchhawkes.{path}" for path in paths]
        pages[title] = [entry(*path.split(":"), pkgutil.resolve_name(path)) for path in full]

    (folder := Path(app.srcdir, "docs", "reference")).mkdir(exist_ok=True)
    for old in folder.glob("*.rst"):
        old.unlink()
    note = "The examples assume ``import numpy as np``, ``import torch`` and "
    note += "``import torchhawkes as th``.\n"
    for number, (title, entries) in enumerate(pages.items()):
        text = "\n".join([title, "=" * len(title), "", note, *entries])
        (folder / f"{number:02}-{title.split(chr(39))[0].lower()}.rst").write_text(text, "utf-8")


def link_by_ending(
    app: Sphinx, env: BuildEnvironment, node: pending_xref, text: nodes.Element
) -> nodes.reference | None:
    """Docstrings say `Newton` for ``trainers.Newton``. Link that, if only one entry fits."""
    name = node["reftarget"]
    found = [
        own
        for full, own in env.domains.python_domain.objects.items()
        if full.endswith(f".{name}") and not own.aliased and own.objtype in ("class", "function")
    ]
    if node["refdomain"] != "py" or len(found) != 1:
        return None
    return make_refnode(app.builder, node["refdoc"], found[0].docname, found[0].node_id, text)


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_pages)
    app.connect("missing-reference", link_by_ending)
