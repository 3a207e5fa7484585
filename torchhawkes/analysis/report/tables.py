"""The tables of a report."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from torchhawkes.analysis.diagnostics.verdict import Verdict
from torchhawkes.analysis.forecast.cascades import FinalSize, largest
from torchhawkes.analysis.forecast.forecasting import ERROR
from torchhawkes.analysis.inference import budget
from torchhawkes.analysis.inference.criteria import information_criteria
from torchhawkes.analysis.inference.edges import EdgeTests
from torchhawkes.analysis.inference.kinds import Model, as_scored
from torchhawkes.analysis.inference.rates import stationary_rates
from torchhawkes.analysis.inference.tables import edge_list
from torchhawkes.analysis.inference.uncertainty import RADIUS, StandardErrors
from torchhawkes.analysis.report import estimates
from torchhawkes.core.checks import unless_refused
from torchhawkes.data import Events
from torchhawkes.models import Hawkes
from torchhawkes.nn import SequenceModel

ROWS = 25  # of a parameter, or of another table
INFLUENCES = "The strongest influences"


class Table(NamedTuple):
    heading: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""


def of_hawkes(
    model: Hawkes,
    events: Events,
    judged: Verdict,
    errors: StandardErrors | None,
    tests: EdgeTests | None,
) -> list[Table]:
    tables = [of_estimates(model, errors), of_measures(model, events, _tests(judged), errors)]
    if model.num_types == 1:
        return tables
    edges = _edges(model, tests or budget.edge_tests(model, events))
    return [*tables, _types(model, events, judged), edges]


def of_sequence_model(model: SequenceModel, events: Events, judged: Verdict) -> list[Table]:
    total, count = model.log_likelihood(events).item(), int(model.scored(events).sum())
    rows = [("Log-likelihood per event", f"{total / count:.4f}")]
    if events.offsets.diff().max() > 1:
        scores = model.evaluate(events)
        rows += [
            ("Next types that it predicts", f"{scores['type_accuracy']:.1%}"),
            ("Root mean squared error of the next time", f"{scores['time_rmse']:.4g}"),
        ]
    rows += [("Weights", f"{sum(own.numel() for own in model.parameters()):,}"), *_tests(judged)]
    note = "A p below 0.01 speaks against a model."
    tables = [Table("The fit in figures", ("Measure", "Value"), rows, note)]
    return tables if model.num_types == 1 else [*tables, _types(model, events, judged)]


def of_final_sizes(found: FinalSize) -> Table:
    rows = [
        [str(n), f"{seen:,.0f}", f"{mean:,.1f}", f"{median:,.0f}", f"{low:,.0f} to {high:,.0f}"]
        for n, seen, mean, median, low, high, _ in largest(found)
    ]
    total = len(found.seen)
    note = f"The {len(rows)} largest of {total:,} cascades. " * (total > len(rows))
    note += f"The intervals {ERROR[found.allows_for_error]}."
    note += " A cascade may never end, so its mean is infinite." * (not found.is_subcritical)
    return Table(
        "Final sizes", ("Sequence", "So far", "Mean", "Median", "80% interval"), rows, note
    )


def of_estimates(model: Hawkes, errors: StandardErrors | None) -> Table:
    rows = estimates.rows(model, ROWS if model.num_types <= 5 else 10, errors)
    shown = [n for n in range(4) if any(row[n] for row in rows)]
    names = ("Parameter", "Estimate", "95% interval", "Unit")
    note = "The adjacency is the number of events that one event triggers directly."
    if errors is not None:
        note += f" The intervals ({errors.method} method) hold only if the model fits."
    return Table(
        "Estimates", [names[n] for n in shown], [[row[n] for n in shown] for row in rows], note
    )


def of_measures(
    model: Hawkes, events: Any, tests: list[tuple[str, str]], errors: StandardErrors | None
) -> Table:
    criteria = information_criteria(model, events)
    radius = f"{model.spectral_radius():.4g}"
    if errors is not None and RADIUS in errors:
        radius += f" ({estimates.interval_text(errors, RADIUS, (), errors.intervals()[RADIUS])})"
    radius += estimates.within_the_window(model)
    rows = [
        ("Spectral radius, below 1 if stable", radius),
        ("Log-likelihood", f"{criteria.log_likelihood:,.2f}"),
        ("Parameters", f"{criteria.parameters:,}"),
        ("AIC", f"{criteria.aic:,.1f}"),
        ("BIC", f"{criteria.bic:,.1f}"),
        *tests,
    ]
    note = "Of two models, prefer the lower AIC or BIC. A p below 0.01 speaks against a model."
    return Table("The fit in figures", ("Measure", "Value"), rows, note)


def _tests(judged: Verdict) -> list[tuple[str, str]]:
    test = judged.test
    return [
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


def _types(model: Model, events: Events, judged: Verdict) -> Table:
    columns = {
        "Events": as_scored(model, events).counts,
        "Expected": model.expected_counts(events).sum(0),
    }
    if isinstance(model, Hawkes):
        with unless_refused():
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
