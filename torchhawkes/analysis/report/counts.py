"""The figures and the tables of a report on counts by bins."""

import warnings
from functools import partial

from torchhawkes.analysis.diagnostics.verdict import Verdict
from torchhawkes.analysis.forecast.forecasting import forecast
from torchhawkes.analysis.inference.uncertainty import StandardErrors
from torchhawkes.analysis.report import figures, plots, tables
from torchhawkes.core.checks import unless_refused
from torchhawkes.data import Bins
from torchhawkes.models import Hawkes
from torchhawkes.trainers import ExplosionWarning

BINS_AHEAD = 14


def drawn(model: Hawkes, bins: Bins) -> list[tuple[str, str]]:
    """As `figures.drawn`."""
    which = " This is the first sequence." * (bins.num_sequences > 1)
    drawings: list[figures.Drawing] = [
        (
            f"The counts, and what the model expects from the earlier ones.{which}",
            partial(plots.counts, model, bins),
        ),
        *figures.of_parts(model, bins, None),
    ]
    with unless_refused(), warnings.catch_warnings():
        warnings.simplefilter("ignore", ExplosionWarning)
        horizon = BINS_AHEAD * bins.edges[-2:].diff().item()
        ahead = forecast(model, bins, horizon, figures.FUTURES, sequence=0)
        caption = "What may come next, if the last estimates hold. The bands take them as known."
        drawings.append((caption, partial(plots.forecast, ahead)))
    return figures.rendered(drawings)


def listed(
    model: Hawkes, bins: Bins, judged: Verdict, errors: StandardErrors | None
) -> list[tables.Table]:
    tests = judged.test.tests
    rows = [
        ("All the tests of fit together", f"p = {judged.test.pvalue:.2g}"),
        ("The shape of the counts' law", f"p = {tests['counts']:.2g}"),
        ("The counts' dispersion", f"p = {tests['dispersion']:.2g}"),
        ("Correlation of each residual with the next", f"p = {tests['trend']:.2g}"),
    ]
    return [tables.of_estimates(model, errors), tables.of_measures(model, bins, rows, errors)]
