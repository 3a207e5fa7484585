"""One self-contained page about a fit."""

import base64
import contextlib
import os
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torchhawkes.analysis import budget, plots
from torchhawkes.analysis.criteria import information_criteria
from torchhawkes.analysis.edges import EdgeTests
from torchhawkes.analysis.forecasting import ERROR, forecast
from torchhawkes.analysis.posterior.draws import Posterior
from torchhawkes.analysis.rates import stationary_rates
from torchhawkes.analysis.reporting import estimates
from torchhawkes.analysis.tables import edge_list
from torchhawkes.analysis.uncertainty import RADIUS, StandardErrors
from torchhawkes.analysis.verdict import Verdict, verdict
from torchhawkes.data import Data, Events, units
from torchhawkes.files import write_whole
from torchhawkes.models import Hawkes
from torchhawkes.trainers import ExplosionWarning, FitResult

ROWS = 25  # of a parameter, or of another table
EVENTS_SHOWN, EVENTS_AHEAD, FUTURES = 300, 500, 200
INFLUENCES = "The strongest influences"
MAX_DENSE = 2000  # types, for plots that form every weight


class Table(NamedTuple):
    heading: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""


@torch.no_grad()
def report(
    fitted: Hawkes | FitResult,
    events: Events,
    path: str | os.PathLike[str] = "report.html",
    errors: StandardErrors | None = None,
    *,
    title: str = "A Hawkes model",
    notes: Sequence[str] = (),
    overwrite: bool = False,
    draws: Posterior | None = None,
    tests: EdgeTests | None = None,
) -> Verdict:
    """Write an HTML page that says whether the model fits, with plots and tables.

    Args:
        fitted: A model, or the result of `fit`, which adds the training curve.
        errors: From `standard_errors`, for intervals.
        notes: Further sentences, below the verdict.
        draws: From `posterior`, for bands on the plots and a forecast that allows for error.
        tests: From `edge_tests`. By default they are made here, if they cost about one fit.
    """
    import jinja2

    if Path(path).exists() and not overwrite:
        raise ValueError(f"{path} exists. Choose another path, or pass overwrite=True.")
    result = fitted if isinstance(fitted, FitResult) else FitResult(fitted, True, "", [])
    if not isinstance(model := result.model, Hawkes):
        raise ValueError(f"A report needs a th.Hawkes, not a {type(model).__name__}.")
    judged = verdict(model, events, result.converged, fitted=isinstance(fitted, FitResult))
    tables = [_estimates(model, errors), _measures(model, events, judged, errors)]
    if model.num_types > 1:
        tables += [
            _types(model, events, judged),
            _edges(model, tests or budget.edge_tests(model, events)),
        ]
    template = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    page = jinja2.Template(template, autoescape=True).render(
        title=title,
        subject=f"{describe(events)} {result.message}",
        verdict=judged,
        findings=[*_findings(model, events), *notes],
        figures=_figures(result, events, draws),
        tables=tables,
    )
    write_whole(path, page.encode(errors="backslashreplace"))
    return judged


def describe(events: Data) -> str:
    """How many events, of what, and when."""
    text = f"{events.num_scored:,} events"
    text += f" of {events.num_types:,} types" * (events.num_types > 1)
    text += f" in {events.num_sequences:,} sequences" * (events.num_sequences > 1)
    text += f" over {events.duration:,.6g}" + (f" {events.unit}s" if events.unit else "")
    if events.origin:
        text += f", from {moment(events, events.start)} to {moment(events, events.end)}"
    return text + "."


def moment(events: Data, time: float) -> str:
    """As a date, if the events have those."""
    if not (events.origin and events.unit):
        return f"{time:.10g}"
    return units.after(events.origin, events.unit, time).strftime("%Y-%m-%d %H:%M:%S UTC")


def _findings(model: Hawkes, events: Events) -> list[str]:
    if model.link:
        return ["Negative weights mean that one type holds another back."]
    background = model.baseline.steps(events).integral(model.baseline.levels()).item()
    share = 1 - background / model.expected_counts(events).sum().item()
    return [
        f"By this model, earlier events triggered {share:.0%} of them. The rest came unprompted."
    ]


def _figures(result: FitResult, events: Events, draws: Posterior | None) -> list[tuple[str, str]]:
    model, longest = result.model, int(events.offsets.diff().argmax())
    own = events.select([longest])
    times = own.times[own.scored]
    is_long = len(times) > (50 if model.num_types == 1 else 1) * EVENTS_SHOWN
    start = times[-EVENTS_SHOWN].item() if is_long else None
    part = f" Only the last {EVENTS_SHOWN:,} events are shown." * is_long
    part += " This is the longest sequence." * (events.num_sequences > 1)
    drawings: list[tuple[str, Callable[[Any], Any]]] = [
        (
            f"The rate that the model expects, above the events.{part}",
            partial(plots.intensity, model, own, start=start),
        ),
        (
            "The rescaled gaps. If the model fits, they follow the line.",
            partial(plots.qq, model, events),
        ),
    ]
    shown, bands = (model, "") if draws is None else (draws, " The bands hold about 95%.")
    if model.num_types <= MAX_DENSE:
        caption = f"What one event adds to the rate, by the time since.{bands}"
        drawings.append((caption, partial(plots.kernels, shown)))
    if model.baseline.num_levels > 1:
        caption = f"The rate of the events that nothing triggered.{bands}"
        drawings.append((caption, partial(plots.baseline, shown, events)))
    if model.num_types > 1:
        caption = "How many events of each type one event triggers directly."
        drawings.append((caption, partial(plots.branching_matrix, model)))
    with (
        contextlib.suppress(ValueError),
        warnings.catch_warnings(),
    ):  # the verdict tells of explosions
        warnings.simplefilter("ignore", ExplosionWarning)
        horizon = own.duration * min(0.1, EVENTS_AHEAD / max(1, len(times)))
        given = model if draws is None else draws.head(FUTURES // 4)
        ahead = forecast(given, own, horizon, FUTURES, max_events=2_000_000)
        caption = (
            f"What may come next, if the model is right. The bands {ERROR[ahead.allows_for_error]}."
        )
        drawings.append((caption, partial(plots.forecast, ahead)))
    if len(result.history) > 1:
        drawings.append(("The loss during the fit.", partial(plots.history, result)))
    figures: list[tuple[str, str]] = []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables have every name
        for caption, draw in drawings:
            ax = draw(plots.new_axes(*((5, 3.6) if figures else (10, 3.4))))
            figures.append((caption, base64.b64encode(plots.png(ax)).decode()))
    return figures


def _estimates(model: Hawkes, errors: StandardErrors | None) -> Table:
    rows = estimates.rows(model, ROWS if model.num_types <= 5 else 10, errors)
    shown = [n for n in range(4) if any(row[n] for row in rows)]
    names = ("Parameter", "Estimate", "95% interval", "Unit")
    note = "The adjacency is the number of events that one event triggers directly."
    if errors is not None:
        note += f" The intervals ({errors.method} method) hold only if the model fits."
    return Table(
        "Estimates", [names[n] for n in shown], [[row[n] for n in shown] for row in rows], note
    )


def _measures(
    model: Hawkes, events: Events, judged: Verdict, errors: StandardErrors | None
) -> Table:
    criteria, test = information_criteria(model, events), judged.test
    radius = f"{model.spectral_radius():.4g}"
    if errors is not None and RADIUS in errors:
        radius += f" ({estimates.interval_text(errors, RADIUS, (), errors.intervals()[RADIUS])})"
    rows = [
        ("Spectral radius, below 1 if stable", radius),
        ("Log-likelihood", f"{criteria.log_likelihood:,.2f}"),
        ("Parameters", f"{criteria.parameters:,}"),
        ("AIC", f"{criteria.aic:,.1f}"),
        ("BIC", f"{criteria.bic:,.1f}"),
        ("All the tests of fit together", f"p = {test.pvalue:.2g}"),
        ("The rescaled gaps' distribution", f"p = {test.tests['gaps']:.2g}"),
        ("The cumulative residual over time", f"p = {test.tests['trend']:.2g}"),
        ("The counts' dispersion", f"p = {test.tests['dispersion']:.2g}"),
        ("Kolmogorov-Smirnov distance of the gaps", f"{test.statistic:.3g}"),
        (
            "Correlation of each gap with the next",
            f"{test.correlation:.3f} (p = {test.independence_pvalue:.2g})",
        ),
    ]
    note = "Of two models, prefer the lower AIC or BIC. A p below 0.01 speaks against a model."
    return Table("The fit in figures", ("Measure", "Value"), rows, note)


def _types(model: Hawkes, events: Events, judged: Verdict) -> Table:
    columns = {"Events": events.counts, "Expected": model.expected_counts(events).sum(0)}
    with contextlib.suppress(ValueError):
        columns["Long-run rate"] = stationary_rates(model, events)
    columns["p of its gaps"] = judged.test.pvalues
    is_cut = model.num_types > ROWS
    shown = judged.test.pvalues.argsort()[:ROWS] if is_cut else torch.arange(model.num_types)
    digits = {"Events": ",", "Expected": ",.0f", "Long-run rate": ".4g", "p of its gaps": ".2g"}
    rows = [
        [
            events.type_names[n],
            *(format(own[n].item(), digits[name]) for name, own in columns.items()),
        ]
        for n in shown
    ]
    note = f"The {ROWS} of {model.num_types:,} that fit worst. Some p are small by chance." * is_cut
    return Table("Types", ["Type", *columns], rows, note)


def _edges(model: Hawkes, tests: EdgeTests | None) -> Table:
    edges = edge_list(model, top=ROWS, tests=tests).head(ROWS if model.num_types <= 5 else 10)
    columns = ["Source", "Target", "Direct children"]
    rows = [[source, target, f"{weight:.4g}"] for source, target, weight, *_ in edges.rows()]
    if tests is None:
        return Table(
            INFLUENCES, columns, rows, "They were not tested, so small ones may be chance."
        )
    for row, (pvalue, is_found) in zip(rows, edges.select("pvalue", "found").rows(), strict=True):
        row += [f"{pvalue:.2g}", "yes" if is_found else "no"]
    return Table(
        INFLUENCES, [*columns, "p", "Found"], rows, f"{tests} That needs a model that fits."
    )
