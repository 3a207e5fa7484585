"""The figures of a report."""

import base64
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

from torchhawkes.analysis.forecast.forecasting import ERROR, forecast
from torchhawkes.analysis.inference.posterior.draws import Posterior
from torchhawkes.analysis.report import plots
from torchhawkes.core.checks import unless_refused
from torchhawkes.models import Hawkes
from torchhawkes.trainers import ExplosionWarning, FitResult

EVENTS_SHOWN, EVENTS_AHEAD, BINS_AHEAD, FUTURES = 300, 500, 14, 200
MAX_DENSE = 2000  # types, for plots that form every weight

Drawing = tuple[str, Callable[[Any], Any]]  # a caption, and what draws on the axes


def drawn(
    result: FitResult, data: Any, draws: Posterior | None, more: list[Drawing]
) -> list[tuple[str, str]]:
    """Each figure's caption, and its PNG file in base 64."""
    model = result.model
    drawings, past, horizon = (_of_counts if data.is_binned else _of_events)(model, data)
    drawings += more
    with unless_refused(), warnings.catch_warnings():  # the verdict tells of explosions
        warnings.simplefilter("ignore", ExplosionWarning)
        warnings.filterwarnings("ignore", "The model has no law for")  # the page says so itself
        given = model if draws is None else draws.head(FUTURES // 4)
        ahead = forecast(given, past, horizon, FUTURES, max_events=2_000_000)
        bands = ERROR[ahead.allows_for_error]
        if ahead.paths is not None or ahead.by_bin is not None:
            caption = f"What may come next, if the model is right. The bands {bands}."
            drawings.append((caption, partial(plots.forecast, ahead)))
        if ahead.model and ahead.model.space:
            drawings.append(("Where those events may fall.", partial(plots.forecast_map, ahead)))
    if len(result.history) > 1:
        drawings.append(("The loss during the fit.", partial(plots.history, result)))
    return rendered(drawings)


def _of_counts(model: Hawkes, bins: Any) -> tuple[list[Drawing], Any, float]:
    """The first figures, the sequence to forecast from, and the horizon."""
    caption = "The counts, and what the model expects from the earlier ones."
    caption += " This is the first sequence." * (bins.num_sequences > 1)
    horizon = BINS_AHEAD * bins.edges[-2:].diff().item()
    return [(caption, partial(plots.counts, model, bins))], bins.select([0]), horizon


def _of_events(model: Any, events: Any) -> tuple[list[Drawing], Any, float]:
    """As `_of_counts`."""
    caption, own = "The rescaled gaps. If the model fits, they follow the line.", events
    drawings: list[Drawing] = [(caption, partial(plots.qq, model, events))]
    if events.num_sequences > 1:
        own = events.select([int(events.offsets.diff().argmax())])
    if hasattr(model, "intensity"):
        is_long = own.num_scored > (50 if model.num_types == 1 else 1) * EVENTS_SHOWN
        start = own.times[-EVENTS_SHOWN].item() if is_long else None
        caption = "The rate that the model expects, above the events."
        caption += f" Only the last {EVENTS_SHOWN:,} events are shown." * is_long
        caption += " This is the longest sequence." * (events.num_sequences > 1)
        drawings.insert(0, (caption, partial(plots.intensity, model, own, start=start)))
    return drawings, own, own.duration * min(0.1, EVENTS_AHEAD / max(1, own.num_scored))


def rendered(drawings: list[Drawing]) -> list[tuple[str, str]]:
    """Each caption, with its PNG file in base 64. The first is as wide as the page."""
    figures: list[tuple[str, str]] = []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables have every name
        for caption, draw in drawings:
            ax = draw(plots.new_axes(*((5, 3.6) if figures else (10, 3.4))))
            figures.append((caption, base64.b64encode(plots.png(ax)).decode()))
    return figures


def of_parts(model: Hawkes, events: Any, draws: Posterior | None) -> list[Drawing]:
    drawings: list[Drawing] = []
    shown, bands = (model, "") if draws is None else (draws, " The bands hold about 95%.")
    if model.adjacency.varies_by == "time":
        caption = "The reproduction number, with 95% bands. Above one, the events multiply."
        drawings.append((caption, partial(plots.reproduction, model, events)))
    if model.num_types <= MAX_DENSE:
        caption = f"What one event adds to the rate, by the time since.{bands}"
        drawings.append((caption, partial(plots.kernels, shown)))
    for number, own in enumerate(members := model.baseline.members()):
        caption = "The rate of the events that nothing triggered"
        caption += f": its {own.family.replace('_', ' ')} part" * (len(members) > 1)
        caption += ", with the hidden level that the earlier events show" * bool(own.hidden)
        if own.num_levels > 1 or (own.hidden and not events.is_binned):
            drawing = partial(plots.baseline, shown, events, member=number)
            drawings.append((f"{caption}.{bands}", drawing))
    if model.recovery is not None:
        caption = f"The factor on a type's rate, by the time since its own last event.{bands}"
        drawings.append((caption, partial(plots.recovery, shown)))
    if model.space is not None:
        caption = "Where the events that nothing triggered fall. The dots are all the events."
        drawings.append((caption, partial(plots.background_map, model, events)))
        caption = "Where there were more events than the model expects (red), or fewer (blue)."
        drawings.append((caption, partial(plots.residual_map, model, events)))
    if model.num_types > 1:
        caption = "How many events of each type one event triggers directly."
        drawings.append((caption, partial(plots.branching_matrix, model)))
    return drawings
