"""Exact, fast Hawkes processes for PyTorch."""

import importlib
from typing import TYPE_CHECKING, Any

from torchhawkes import forks as _forks  # noqa: F401

__version__ = "0.2.0"

if TYPE_CHECKING:
    from torchhawkes import kernels, losses, nn, ops, testing, trainers
    from torchhawkes.analysis import (
        background_probabilities,
        backtest,
        decluster,
        edge_list,
        edge_tests,
        event_table,
        final_size,
        forecast,
        goodness_of_fit,
        group_table,
        held_out_likelihood,
        information_criteria,
        metrics,
        parents,
        plots,
        report,
        reproduction_number,
        residuals,
        select,
        standard_errors,
        stationary_rates,
        write_table,
    )
    from torchhawkes.analysis.posterior.sampling import posterior
    from torchhawkes.analysis.verdict import verdict
    from torchhawkes.data import (
        Clicks,
        Counts,
        Events,
        Store,
        convert,
        read_clicks,
        read_counts,
        read_easytpp,
        read_events,
        read_lobster,
    )
    from torchhawkes.loading import load
    from torchhawkes.losses import penalties
    from torchhawkes.models import Conversions, Hawkes, adjacency, baselines, counting, marks, space
    from torchhawkes.nn import functional
    from torchhawkes.trainers import Checkpoint, FitResult, Stream, fit, fit_many, impute

__all__ = [
    "Checkpoint",
    "Clicks",
    "Conversions",
    "Counts",
    "Events",
    "FitResult",
    "Hawkes",
    "Store",
    "Stream",
    "adjacency",
    "background_probabilities",
    "backtest",
    "baselines",
    "convert",
    "counting",
    "decluster",
    "edge_list",
    "edge_tests",
    "event_table",
    "final_size",
    "fit",
    "fit_many",
    "forecast",
    "functional",
    "goodness_of_fit",
    "group_table",
    "held_out_likelihood",
    "impute",
    "information_criteria",
    "kernels",
    "load",
    "losses",
    "marks",
    "metrics",
    "nn",
    "ops",
    "parents",
    "penalties",
    "plots",
    "posterior",
    "read_clicks",
    "read_counts",
    "read_easytpp",
    "read_events",
    "read_lobster",
    "report",
    "reproduction_number",
    "residuals",
    "select",
    "space",
    "standard_errors",
    "stationary_rates",
    "testing",
    "trainers",
    "verdict",
    "write_table",
]

# Names load on first use, so that ``torchhawkes --help`` does not wait for torch.
_MODULES = {
    "functional": "nn.functional",
    **{name: f"analysis.{name}" for name in ("metrics", "plots")},
    "penalties": "losses.penalties",
    **{name: f"models.{name}" for name in ("adjacency", "baselines", "counting", "marks", "space")},
    **{name: name for name in ("kernels", "losses", "nn", "ops", "testing", "trainers")},
}
_HOMES = {
    **dict.fromkeys(("Clicks", "Counts", "Events", "Store", "convert"), "data"),
    **dict.fromkeys(("read_clicks", "read_counts", "read_easytpp", "read_events"), "data"),
    **dict.fromkeys(("Conversions", "Hawkes"), "models"),
    "read_lobster": "data",
    **dict.fromkeys(("final_size", "reproduction_number"), "analysis"),
    "load": "loading",
    **dict.fromkeys(("Checkpoint", "FitResult", "Stream", "fit", "fit_many", "impute"), "trainers"),
    **dict.fromkeys(("backtest", "forecast", "report", "standard_errors"), "analysis"),
    **dict.fromkeys(
        ("held_out_likelihood", "information_criteria", "stationary_rates"), "analysis"
    ),
    **dict.fromkeys(("background_probabilities", "decluster", "parents"), "analysis"),
    **dict.fromkeys(("edge_list", "event_table", "group_table", "write_table"), "analysis"),
    **dict.fromkeys(("edge_tests", "goodness_of_fit", "residuals", "select"), "analysis"),
    "posterior": "analysis.posterior.sampling",
    "verdict": "analysis.verdict",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{_MODULES[name]}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
