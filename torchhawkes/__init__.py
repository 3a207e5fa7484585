"""Exact, fast Hawkes processes for PyTorch."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from torchhawkes import kernels, losses, ops, trainers
    from torchhawkes.analysis import goodness_of_fit, metrics, residuals, select
    from torchhawkes.data import Events, read_events
    from torchhawkes.losses import penalties
    from torchhawkes.models import Hawkes, adjacency, baselines, load, marks, space
    from torchhawkes.trainers import FitResult, fit

__all__ = [
    "Events",
    "FitResult",
    "Hawkes",
    "adjacency",
    "baselines",
    "fit",
    "goodness_of_fit",
    "kernels",
    "load",
    "losses",
    "marks",
    "metrics",
    "ops",
    "penalties",
    "read_events",
    "residuals",
    "select",
    "space",
    "trainers",
]

# Names load on first use, so that ``torchhawkes --help`` does not wait for torch.
_MODULES = {
    "metrics": "analysis.metrics",
    "penalties": "losses.penalties",
    **{name: f"models.{name}" for name in ("adjacency", "baselines", "marks", "space")},
    **{name: name for name in ("kernels", "losses", "ops", "trainers")},
}
_HOMES = {
    "Events": "data",
    "read_events": "data",
    "Hawkes": "models",
    "load": "models",
    "FitResult": "trainers",
    "fit": "trainers",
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
