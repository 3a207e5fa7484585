"""The tables of a report."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchhawkes.analysis.diagnostics.verdict import Verdict
from torchhawkes.analysis.forecast.cascades import FinalSize, largest
from torchhawkes.analysis.forecast.forecasting import ERROR
from torchhawkes.analysis.inference import budget
from torchhawkes.analysis.inference.criteria import information_criteria
from torchhawkes.analysis.inference.edges import EdgeTests
from torchhawkes.analysis.inference.rates import stationary_rates
from torchhawkes.analysis.inference.tables import edge_list
from torchhawkes.analysis.inference.uncertainty import RADIUS, StandardErrors
from torchhawkes.analysis.report import estimates
from torchhawkes.core.checks import unless_refused
from torchhawkes.core.parameters import learned, quantities
from torchhawkes.data import Events
from torchhawkes.models import Hawkes, Model

ROWS = 25  # of a parameter, or of another table
TESTS = {
    "gaps": "The rescaled gaps' distribution",
    "counts": "The shape of the counts' law",
    "trend": "The cumulative residual over time",
    "dispersion": "The counts' dispersion",
}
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
    if model.num_types == 1 or events.is_binned:
        return tables
    edges = _edges(model, tests or budget.edge_tests(model, events))
    rates = {}
    with unless_refused():
        rates["Long-run rate"] = stationary_rates(model, events)
    return [*tables, _types(events, model.expected_counts(events).sum(0), judged, rates), edges]


def of_any_model(
    model: Model, data: Any, judged: Verdict, more: Sequence[tuple[str, str]] = ()
) -> list[Table]:
    values = {name: part() for name, part in quantities(model).items()}
    values |= {name: part.raw for name, part in learned(model).items() if name not in values}
    listed = [
        (name, ", ".join(f"{x:.5g}" for x in own.flatten().tolist()))
        for name, own in values.items()
        if model.can_refit and 0 < own.numel() <= ROWS
    ]
    score = model.log_likelihood(data).item() / data.num_scored
    rows = [("Log-likelihood per event", f"{score:.4f}"), *more]
    rows += [("Parameters", f"{model.degrees_of_freedom():,}"), *_tests(judged)]
    note = "A p below 0.01 speaks against a model."
    tables = [Table("Estimates", ("Parameter", "Estimate"), listed)] * bool(listed)
    tables.append(Table("The fit in figures", ("Measure", "Value"), rows, note))
    if model.num_types > 1:
        events, _, integrals = model.rescaled(data)
        tables.append(_types(events, integrals, judged, {}))
    return tables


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
    names = [name for name in TESTS if name in test.tests]
    names = [
        name for name in names if name != "trend" or "gaps" in names
    ]  # by bins, it is the last
    correlation = f"{test.correlation:.3f} (p = {test.independence_pvalue:.2g})"
    return [
        ("All the tests of fit together", f"p = {test.pvalue:.2g}"),
        *((TESTS[name], f"p = {test.tests[name]:.2g}") for name in names),
        ("Kolmogorov-Smirnov distance of the residuals", f"{test.statistic:.3g}"),
        ("Correlation of each residual with the next", correlation),
    ]


def _types(events: Events, expected: Tensor, judged: Verdict, more: dict[str, Tensor]) -> Table:
    columns = {"Events": events.counts, "Expected": expected, **more}
    columns["p of its gaps"] = judged.test.pvalues
    is_cut = events.num_types > ROWS
    shown = judged.test.pvalues.argsort()[:ROWS] if is_cut else torch.arange(events.num_types)
    digits = {"Events": ",", "Expected": ",.0f", "Long-run rate": ".4g", "p of its gaps": ".2g"}
    rows = [
        [
            events.type_names[n],
            *(format(own[n].item(), digits[name]) for name, own in columns.items()),
        ]
        for n in shown
    ]
    note = (
        f"The {ROWS} of {events.num_types:,} that fit worst. Some p are small by chance." * is_cut
    )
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
