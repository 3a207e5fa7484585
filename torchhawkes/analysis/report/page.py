"""One self-contained page about a fit."""

import os
import warnings
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import torch

from torchhawkes.analysis.diagnostics.verdict import Verdict, verdict
from torchhawkes.analysis.forecast import cascades
from torchhawkes.analysis.inference import budget
from torchhawkes.analysis.inference.edges import EdgeTests
from torchhawkes.analysis.inference.kinds import Model
from torchhawkes.analysis.inference.posterior.draws import Posterior
from torchhawkes.analysis.inference.uncertainty import StandardErrors
from torchhawkes.analysis.report import counts, figures, tables
from torchhawkes.data import Bins, Counts, Data, Events
from torchhawkes.data.units import moment
from torchhawkes.models import Hawkes
from torchhawkes.nn import SequenceModel
from torchhawkes.runtime.files import write_whole
from torchhawkes.trainers import ExplosionWarning, FitResult
from torchhawkes.trainers.mcem.rounding import completed, is_rounded

ROUNDED = "The times are rounded. The tests and the plots use one draw of them within their ticks."


@torch.no_grad()
def report(
    fitted: Model | FitResult,
    events: Events | Counts,
    path: str | os.PathLike[str] = "report.html",
    errors: StandardErrors | None = None,
    *,
    title: str | None = None,
    notes: Sequence[str] = (),
    overwrite: bool = False,
    draws: Posterior | None = None,
    tests: EdgeTests | None = None,
    sizes: cascades.FinalSize | None = None,
) -> Verdict:
    """Write an HTML page that says whether the model fits, with plots and tables.

    Args:
        fitted: A model, or the result of `fit`, which adds the training curve. Give a
            `SequenceModel` events that it was not trained on.
        events: `Events`, or `Counts` for a model with a ``counting`` part.
        path: Where to write the page. It is one file, with its pictures inside.
        errors: The result of `standard_errors`, which adds intervals.
        title: The page's heading.
        notes: Further sentences, below the verdict.
        overwrite: Replace a file that is there already.
        draws: From `posterior`, for bands on the plots and a forecast that allows for error.
        tests: From `edge_tests`. By default they are made here, if they cost about one fit.
        sizes: From `final_size`. By default they are made here for cascades, from any ``draws``.

    Returns:
        The `Verdict` that the page shows.

    Example:
        >>> events = th.Hawkes(1, baseline=1.0, adjacency=0.5).simulate(500)
        >>> th.report(th.fit(th.Hawkes(1), events), events, "report.html").grade
        'fits'
    """
    import jinja2

    if Path(path).exists() and not overwrite:
        raise ValueError(f"{path} exists. Choose another path, or pass overwrite=True.")
    result = fitted if isinstance(fitted, FitResult) else FitResult(fitted, True, "", [])
    if not isinstance(model := result.model, Model):
        raise ValueError(
            f"A report needs a th.Hawkes or a SequenceModel, not a {type(model).__name__}."
        )
    if is_rounded(model, events):
        events, notes = completed(model, events), [*notes, ROUNDED]
    judged = verdict(model, events, result.converged, fitted=isinstance(fitted, FitResult))
    data: Any = model.observed(events) if isinstance(model, Hawkes) else events
    if isinstance(model, Hawkes) and isinstance(data, Bins):
        kind, findings = "A Hawkes model of counts", model.findings()
        listed = counts.listed(model, data, judged, errors)
    elif isinstance(model, Hawkes):
        kind, findings = "A Hawkes model", _findings(model, data)
        listed = tables.of_hawkes(model, data, judged, errors, tests)
        if sizes := sizes or _final_sizes(model, data, draws):
            listed.insert(0, tables.of_final_sizes(sizes))
    else:
        kind, findings = "A neural sequence model", _on_covariates(model)
        listed = tables.of_sequence_model(model, data, judged)
    template = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    page = jinja2.Template(template, autoescape=True).render(
        title=kind if title is None else title,
        subject=f"{describe(data)} {result.message}",
        verdict=judged,
        findings=[*findings, *notes],
        figures=counts.drawn(result.model, data)
        if isinstance(data, Bins)
        else figures.drawn(result, data, draws),
        tables=listed,
    )
    write_whole(path, page.encode(errors="backslashreplace"))
    return judged


def describe(events: Data | Bins) -> str:
    """How many events, of what, and when."""
    text = f"{int(events.counts.sum()):,} events"
    text += f" of {events.num_types:,} types" * (events.num_types > 1)
    text += f" in {events.num_sequences:,} sequences" * (events.num_sequences > 1)
    text += f" over {events.duration:,.6g}" + (
        f" {events.unit}s" if events.unit else " units of time"
    )
    if events.origin:
        text += f", from {moment(events, events.start)} to {moment(events, events.end)}"
    return text + "."


def _findings(model: Hawkes, events: Events) -> list[str]:
    if model.link:
        return ["Negative weights mean that one type holds another back."]
    if model.baseline.has_roots:
        return ["By this model, each sequence grew from its first event.", *model.findings()]
    background = model.baseline.steps(events).integral(model.baseline.levels()).item()
    share = 1 - background / model.expected_counts(events).sum().item()
    return [
        f"By this model, earlier events triggered {share:.0%} of them. The rest came unprompted.",
        *model.findings(),
    ]


def _final_sizes(
    model: Hawkes, events: Events, draws: Posterior | None
) -> cascades.FinalSize | None:
    if cascades.objection(model):
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ExplosionWarning)  # the table says so itself
        return cascades.final_size(draws or model, events, budget.futures(events))


def _on_covariates(model: SequenceModel) -> list[str]:
    names = ", ".join(model.mark_names[model.head.marks :])
    return [f"The forecast holds these marks at their latest values: {names}."] * bool(names)
