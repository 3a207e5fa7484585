"""One self-contained page about a fit."""

import functools
import os
import warnings
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torchhawkes.analysis.diagnostics.verdict import Verdict, verdict
from torchhawkes.analysis.forecast import cascades
from torchhawkes.analysis.inference import budget
from torchhawkes.analysis.inference.edges import EdgeTests
from torchhawkes.analysis.inference.posterior.draws import Posterior
from torchhawkes.analysis.inference.uncertainty import StandardErrors
from torchhawkes.analysis.report import figures, tables
from torchhawkes.data import Events
from torchhawkes.data.observations import Observations, recorded
from torchhawkes.data.units import moment
from torchhawkes.models import Hawkes, Model, intensities
from torchhawkes.models.base import Predictor, checked_model
from torchhawkes.nn import SequenceModel
from torchhawkes.runtime.files import write_whole
from torchhawkes.trainers import ExplosionWarning, FitResult

DRAWN = (
    "The times are not exact. The tests and the plots use one draw of them, within their intervals."
)


class Given(NamedTuple):
    """The verdict, and what else `report` was given."""

    judged: Verdict
    errors: StandardErrors | None
    draws: Posterior | None
    tests: EdgeTests | None
    sizes: cascades.FinalSize | None


class Contents(NamedTuple):
    """What a page says of one kind of model."""

    title: str
    findings: list[str]
    tables: list[tables.Table]
    drawings: list[figures.Drawing]  # beside those that every model has


@torch.no_grad()
def report(
    fitted: Predictor | FitResult,
    events: Observations,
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
        events: The data to judge it on.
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
    is_own, data = isinstance(fitted, FitResult), recorded(events)
    given = checked_model(fitted.model if isinstance(fitted, FitResult) else fitted)
    model, draws = given.estimate, draws or (given if given.allows_for_error else None)
    result = fitted if isinstance(fitted, FitResult) else FitResult(model, True, "", [])
    if (completed := model.completed(data)) is not data:
        notes = [*notes, DRAWN]
    judged, data = verdict(model, completed, result.converged, is_own), model.observed(completed)
    found = contents(model, data, Given(judged, errors, draws, tests, sizes))
    template = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    page = jinja2.Template(template, autoescape=True).render(
        title=found.title if title is None else title,
        subject=f"{describe(data)} {result.message}",
        verdict=judged,
        findings=[*found.findings, *notes],
        figures=figures.drawn(result, data, draws, found.drawings),
        tables=found.tables,
    )
    write_whole(path, page.encode(errors="backslashreplace"))
    return judged


@functools.singledispatch
def contents(model: Model, data: Any, given: Given) -> Contents:
    """For any model. A kind of model that has more to say registers its own."""
    return Contents(model.describe(), [], tables.of_any_model(model, data, given.judged), [])


@contents.register
def _(model: Hawkes, data: Any, given: Given) -> Contents:
    listed = tables.of_hawkes(model, data, given.judged, given.errors, given.tests)
    drawings = figures.of_parts(model, data, given.draws)
    if data.is_binned:
        return Contents("A Hawkes model of counts", model.findings(), listed, drawings)
    if sizes := given.sizes or _final_sizes(model, data, given.draws):
        listed.insert(0, tables.of_final_sizes(sizes))
    return Contents("A Hawkes model", _findings(model, data), listed, drawings)


@contents.register
def _(model: SequenceModel, events: Any, given: Given) -> Contents:
    rows, names = [], ", ".join(model.mark_names[model.head.marks :])
    if events.offsets.diff().max() > 1:
        scores = model.evaluate(events)
        rows = [
            ("Next types that it predicts", f"{scores['type_accuracy']:.1%}"),
            ("Root mean squared error of the next time", f"{scores['time_rmse']:.4g}"),
        ]
    held = [f"The forecast holds these marks at their latest values: {names}."] * bool(names)
    listed = tables.of_any_model(model, events, given.judged, rows)
    return Contents("A neural sequence model", held, listed, [])


def describe(events: Observations) -> str:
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
        return ["Negative weights mean that one type holds another back.", *model.findings()]
    if model.baseline.has_roots:
        return ["By this model, each sequence grew from its first event.", *model.findings()]
    share = 1 - intensities.background_share(model, model.observed(events))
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
