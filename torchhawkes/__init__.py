"""Exact, fast Hawkes processes for PyTorch."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from torchhawkes import kernels, losses, nn, ops, trainers
    from torchhawkes.analysis import (
        background_probabilities,
        edge_list,
        goodness_of_fit,
        group_table,
        metrics,
        parents,
        residuals,
        select,
        write_table,
    )
    from torchhawkes.data import Events, read_easytpp, read_events
    from torchhawkes.loading import load
    from torchhawkes.losses import penalties
    from torchhawkes.models import Hawkes, adjacency, baselines, marks, space
    from torchhawkes.nn import functional
    from torchhawkes.trainers import FitResult, Stream, fit

__all__ = [
    "Events",
    "FitResult",
    "Hawkes",
    "Stream",
    "adjacency",
    "background_probabilities",
    "baselines",
    "edge_list",
    "fit",
    "functional",
    "goodness_of_fit",
    "group_table",
    "kernels",
    "load",
    "losses",
    "marks",
    "metrics",
    "nn",
    "ops",
    "parents",
    "penalties",
    "read_easytpp",
    "read_events",
    "residuals",
    "select",
    "space",
    "trainers",
    "write_table",
]

# Names load on first use, so that ``torchhawkes --help`` does not wait for torch.
_MODULES = {
    "functional": "nn.functional",
    "metrics": "analysis.metrics",
    "penalties": "losses.penalties",
    **{name: f"models.{name}" for name in ("adjacency", "baselines", "marks", "space")},
    **{name: name for name in ("kernels", "losses", "nn", "ops", "trainers")},
}
_HOMES = {
    "Events": "data",
    "read_events": "data",
    "read_easytpp": "data",
    "Hawkes": "models",
    "load": "loading",
    "FitResult": "trainers",
    "fit": "trainers",
    "Stream": "trainers",
    **dict.fromkeys(("background_probabilities", "parents"), "analysis"),
    **dict.fromkeys(("edge_list", "group_table", "write_table"), "analysis"),
    **dict.fromkeys(("goodness_of_fit", "residuals", "select"), "analysis"),
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{_MODULES[name]}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
