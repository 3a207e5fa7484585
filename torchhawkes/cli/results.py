"""What a fit leaves behind: files in its folder, and a few lines on the screen."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchhawkes as th
from torchhawkes.analysis.diagnostics import metrics
from torchhawkes.analysis.inference import budget
from torchhawkes.analysis.inference.tables import edge_list, group_table, write_table
from torchhawkes.analysis.report import estimates
from torchhawkes.analysis.report.page import describe
from torchhawkes.cli import answers, folders
from torchhawkes.cli.models import MODEL
from torchhawkes.data import Events
from torchhawkes.data.events import ROOT, SCORED
from torchhawkes.models import Hawkes
from torchhawkes.models.adjacency import Community
from torchhawkes.runtime.files import write_whole
from torchhawkes.trainers import FitResult, Trainer

REPORT, DECLUSTERED = "report.html", "declustering.csv"
FILES = (
    MODEL,
    REPORT,
    DECLUSTERED,
    "summary.json",
    "edges.csv",
    "groups.csv",
    "config.yaml",
    *answers.FILES,
)
# What else is made from a model, by a fit or by a later command.
DERIVED = (
    "imputed_[0-9]*.csv",
    "groups.png",
    "comparison.csv",
    *folders.FORECAST,
    *folders.QUAKE_FORECAST,
)
SUMMARY_VERSION = 1
MAX_LISTED = 12  # entries of one parameter on the screen
MAX_EDGES = 1_000_000  # in edges.csv, unless that leaves a source fewer than ten
HELD_OUT = "These are the test sequences, which the model was not trained on."
IMPUTED = (
    "The times are one draw from the model, within their intervals, which favours it in the tests."
)


@torch.no_grad()
def report(
    result: FitResult,
    events: Any,
    truth: Hawkes | None,
    folder: Path,
    config: str | None = None,
    l1_window: float | None = None,
    page: bool = True,
    trainer: Trainer | None = None,
    extra: dict[str, Any] | None = None,
    observed: Any = None,
) -> None:
    """Save the model, its summary and its config in ``folder``, and print the estimates.

    With ``page``, also judge the fit, and give intervals if ``trainer`` minimised a plain loss.

    Args:
        observed: The data as they were recorded, if the trainer allows for counts and rounding.
    """
    if not is_first_rank():
        return
    model = result.model
    is_drawn = observed is not None and model.is_rounded(events)
    if observed is None and model.is_rounded(events):  # which the trainer took as exact
        trainer = None
    events = model.observed(model.completed(events) if is_drawn else events)
    summary = summarise(result, events) | (extra or {})
    summary["imputed"] |= is_drawn
    if truth is not None and truth.adjacency.labels is not None:
        summary["against_truth"] = _network_measures(model, truth, events)
    if truth is not None and l1_window is not None:
        summary["against_truth"] = {"l1_error": metrics.l1_error(model, truth, l1_window)}
    save(model, summary, folder, config)
    is_whole = page and events.is_in_memory and "shard" not in summary
    is_exact = is_whole and not summary["imputed"]
    tests = budget.edge_tests(model, events) if is_exact else None
    edges = edge_list(model, top=max(10, MAX_EDGES // model.num_types), tests=tests)
    write_table(edges, folder / "edges.csv")
    if model.adjacency.labels is not None:
        write_table(group_table(model), folder / "groups.csv")
    if events.is_in_memory and model.space is not None:
        write_table(_declustered(model, events), folder / DECLUSTERED)
    loss = trainer.minimised if trainer and is_whole and result.converged else None
    errors = None if loss is None else budget.errors(model, events, loss)
    if is_whole and summary["imputed"] and result.converged and trainer and observed is not None:
        errors = budget.errors(model, observed)
    print(f"\n{describe(events)} {result.message}")
    if "trainer" in summary:
        print(f"{summary['trainer']} fitted the model by {summary['objective']}.")
    print(f"It ran on {summary['device']}.")
    score = -np.inf if summary["log_likelihood"] is None else summary["log_likelihood"]
    of = " of imputed times" * summary["imputed"]
    radius = f"{summary['spectral_radius']:.4f}{estimates.within_the_window(model)}"
    print(f"log-likelihood{of} {score:.3f}, spectral radius {radius}\n")
    if "held_out" in summary:
        print(f"held-out NLL {summary['held_out']:.6f} per event\n")
    print(table(model, truth, errors))
    for finding in model.findings():
        print(f"\n{finding}")
    sizes = answers.write_domain_outputs(model, events, folder) if events.is_in_memory else None
    for name, value in summary.get("against_truth", {}).items():
        print(f"{name.replace('_', ' '):<34}{value:>10.4f}")
    if page:
        notes = [IMPUTED] * summary["imputed"]
        if "shard" in summary:
            notes.append("All the shards were fitted. These figures describe worker 0's alone.")
        if not events.is_in_memory:
            events = events.latest()
            notes.append(f"The tests of fit use the store's last {events.num_scored:,} events.")
        draws = budget.bands(model, events) if errors is not None and is_exact else None
        judged = th.report(
            result,
            events,
            folder / REPORT,
            errors,
            notes=notes,
            overwrite=True,
            draws=draws,
            tests=tests,
            sizes=sizes,
        )
        print("", judged, *notes, *[tests] * (tests is not None), sep="\n")


@torch.no_grad()
def report_briefly(result: FitResult, data: Any, folder: Path) -> None:
    """As `report`, with no more than every kind of model has."""
    model = result.model
    data = model.observed(model.comparable(data))
    summary = {
        "version": SUMMARY_VERSION,
        "num_events": data.num_scored,
        "duration": data.duration,
        "log_likelihood": model.log_likelihood(data).item(),
        "converged": result.converged,
        "message": result.message,
    }
    save(model, summary, folder, None)
    print(f"\n{result.message}\nlog-likelihood {summary['log_likelihood']:.3f}")


def announce(folder: object, has_page: bool) -> None:
    if is_first_rank():
        print(f"\nSaved in {folder}" + f". Open {REPORT} there." * has_page)


def _declustered(model: Hawkes, events: Events) -> Any:
    """The scored events, each with its probability of being background."""
    marks = {name: own for name, own in events.marks.items() if name not in (ROOT, SCORED)}
    marks["background_probability"] = th.background_probabilities(model, events)
    return th.event_table(events.replace(marks=marks).keep(events.scored))


def is_first_rank() -> bool:
    group = torch.distributed
    return not (group.is_available() and group.is_initialized() and group.get_rank() > 0)


def save(model: Any, summary: dict[str, Any], folder: Path, config: str | None) -> None:
    if hasattr(model, "save"):  # a model of the user's own may have no file
        model.save(folder / MODEL)
    write_whole(folder / "summary.json", json.dumps(summary, indent=2).encode())
    if config is not None:
        write_whole(folder / "config.yaml", config.encode())


def summarise(result: FitResult, events: Events) -> dict[str, Any]:
    model = result.model
    listed = estimates.values(model) if model.num_types <= estimates.MAX_TYPES else {}
    log_likelihood = model.log_likelihood(events).item()  # inhibition can make it minus infinity
    law = getattr(model.impact and model.impact.main, "gutenberg_richter", None)
    return {
        "version": SUMMARY_VERSION,
        "num_events": int(events.counts.sum()),
        "num_types": events.num_types,
        "num_sequences": events.num_sequences,
        "type_names": events.type_names,
        "duration": events.duration,
        "unit": events.unit,
        "origin": events.origin and events.origin.isoformat(),
        "kernel": model.kernel.family,
        "log_likelihood": log_likelihood if np.isfinite(log_likelihood) else None,
        "degrees_of_freedom": model.degrees_of_freedom(),
        "spectral_radius": model.spectral_radius(),
        **({"magnitudes": law._asdict()} if law else {}),
        "imputed": bool(result.imputed),
        **_excitation(result),
        "converged": result.converged,
        "status": result.status.value,
        "passes": result.passes,
        "device": str(result.device),
        "message": result.message,
        "parameters": {name: values.tolist() for name, values in listed.items()},
    }


def _excitation(result: FitResult) -> dict[str, Any]:
    if (found := result.excitation) is None:
        return {}
    counts = {"edges_kept": int(found.kept.sum()), "edges_pooled": int(found.pooled.sum())}
    return counts | {"upper_limit_of_other_edges": found.upper_limits.nan_to_num().max().item()}


def table(model: Hawkes, truth: Hawkes | None, errors: Any = None) -> str:
    """The estimates, beside the truth where it has the same parameters."""
    found = estimates.rows(model, MAX_LISTED, errors, truth)
    rows = [("parameter", "estimate", "95% interval", "unit", "truth"), *found]
    widths = {
        n: max(len(row[n]) for row in rows) for n in (0, 1, 4, 2, 3) if any(row[n] for row in found)
    }
    cells = ((f"{row[n]:{'>' if n else '<'}{w}}" for n, w in widths.items()) for row in rows)
    return "\n".join("   ".join(row).rstrip() for row in cells)


def _network_measures(model: Hawkes, truth: Hawkes, events: Events) -> dict[str, float]:
    """The thesis's. The held-out events are a new simulation of the same length."""
    fresh = truth.simulate(events.end, seed=2**32, sequences=events.num_sequences)
    matrices = (each.branching_matrix() for each in (model, truth))
    measures = {
        "predictive_likelihood": metrics.predictive_likelihood(model, fresh),
        "predictive_likelihood_of_truth": metrics.predictive_likelihood(truth, fresh),
        "relative_error": metrics.relative_error(model, truth),
        "rank_correlation": metrics.rank_correlation(*matrices),
    }
    own, true = model.adjacency, truth.adjacency
    if isinstance(own, Community) and isinstance(true, Community):
        measures["nmi"] = metrics.nmi(own.labels, true.labels)
        measures["celebrity_rank_correlation"] = metrics.rank_correlation(
            own.celebrity, true.celebrity
        )
    return measures
