"""The further answers that a report or a command gives unasked, where they cost little."""

import contextlib
import warnings
from typing import Any

from torchhawkes.analysis.inference import edges
from torchhawkes.analysis.inference.posterior import sampling
from torchhawkes.analysis.inference.posterior.draws import Posterior
from torchhawkes.analysis.inference.uncertainty import (
    StandardErrors,
    UncertaintyWarning,
    standard_errors,
)
from torchhawkes.core.checks import unless_refused
from torchhawkes.core.parameters import learned
from torchhawkes.data import Events
from torchhawkes.losses import Loss
from torchhawkes.models import Hawkes
from torchhawkes.models.costs import work

MAX_PASSES, MAX_WORK = 200, 5e7  # for a curvature; the second in events times passes
MAX_DRAWN, MAX_DRAWN_WORK = 500, 5e6  # parameters of a posterior, and those times the events
CLICK = 10  # the cost of a click, in events: a forecast scores its features at every draw
IN_SPACE = 10  # likewise. Its shapes need long chains, and each future draws its own places.
BAND_DRAWS = 200
MOST_FUTURES = 20_000_000  # for final sizes, over all cascades
TOO_LONG = "A posterior would take long for this model and these events."


def _size(model: Hawkes) -> int:
    return sum(part.raw.numel() for part in learned(model).values())


def _length(events: Any) -> int:
    return events.table.numel() if events.is_binned else len(events)


def _affords_curvature(model: Hawkes, events: Events) -> bool:
    passes = _size(model) / model.num_types
    return passes <= MAX_PASSES and passes * _length(events) * model.kernel.components <= MAX_WORK


def errors(model: Hawkes, events: Events, loss: Loss | None = None) -> StandardErrors | None:
    """None where they would mislead, or cost far more than the fit."""
    if not _affords_curvature(model, events):
        return None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "These lie on their boundary")  # which `causes` says
        warnings.filterwarnings("error", "The model lies")
        with unless_refused(), contextlib.suppress(UncertaintyWarning):  # no usable curvature
            return standard_errors(model, events, loss)
    return None


def edge_tests(model: Hawkes, events: Events) -> edges.EdgeTests | None:
    """None for one type, or where they cannot be had for about the cost of a fit."""
    is_cheap = _affords_curvature(model, events) and work(model, events) <= MAX_WORK / 10
    if is_cheap and 1 < model.num_types <= MAX_PASSES and model.kernel.basis != "hats":
        with unless_refused():  # it does not serve the model, or finds no maximum
            return edges.edge_tests(model, events)
    return None


def bands(model: Hawkes, events: Events) -> Posterior | None:
    """Draws for a report's plots. They are Gaussian, like the intervals in its table."""
    if events.is_binned or against_posterior(model, events):
        return None
    return sampling.posterior(model, events, BAND_DRAWS, approximate=True)


def futures(cascades: Events) -> int:
    """How many futures to draw for each cascade's final size."""
    return min(max(MOST_FUTURES // cascades.num_sequences, 20), 1000)


def against_posterior(model: Any, data: Any) -> str | None:
    """Why no posterior is drawn unasked, if none is."""
    if model.is_rounded(data):
        return sampling.ROUNDED
    if (data := model.observed(data)).is_coarse and data.resolution is None:
        return "A posterior needs exact times, or a fit by bins."
    own, events = getattr(model, "clicks", model), getattr(data, "events", data)
    cost = (1 if own is model else CLICK) * (IN_SPACE if own.space else 1)
    is_cheap = _size(own) <= MAX_DRAWN and _size(own) * cost * work(own, events) <= MAX_DRAWN_WORK
    if reason := sampling.objection(own):
        return reason
    return None if is_cheap and own.kernel.basis != "hats" else TOO_LONG
