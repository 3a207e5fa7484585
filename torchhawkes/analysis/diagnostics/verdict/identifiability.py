"""Which estimates the events do not determine."""

import copy

import numpy as np

from torchhawkes.analysis.inference.uncertainty import BOUND, FLAT, RADIUS, StandardErrors
from torchhawkes.core.checks import as_numpy
from torchhawkes.data import Bins, Events
from torchhawkes.models import Hawkes

MASS_BEYOND = 0.1  # the share of a component's response that lies beyond the window
LOOSE = 10.0  # the factor by which a 95% interval may reach above an estimate


def branching(model: Hawkes, events: Events | Bins) -> dict[str, float]:
    """The spectral radius as the model gives it, within these events' lags, and over all lags."""
    return {
        "fitted": model.spectral_radius(),
        "within the window": radius_within(model, events),
        "with the tail": model.spectral_radius(whole=True),
    }


def radius_within(model: Hawkes, events: Events | Bins) -> float:
    """The spectral radius of what is triggered at the lags that ``events`` can show."""
    own = copy.copy(model)
    own.longest_lag = events.span
    return own.spectral_radius()


def slow_components(model: Hawkes, events: Events | Bins, radii: dict[str, float]) -> list[str]:
    """Which components decay more slowly than the window, given their `branching`."""
    if radii["with the tail"] - (within := radii["within the window"]) < 0.02:
        return []
    count = model.kernel.components
    masses = as_numpy(model.kernel.cdf([events.span])).reshape(-1, count)
    if model.kernel.per_pair:
        weights = as_numpy(model.adjacency.values).reshape(-1, count).clip(min=0)
    else:
        weights = as_numpy(model.adjacency.outgoing()).clip(min=0).sum(0, keepdims=True)
    shares = (weights * masses).sum(0) / weights.sum(0).clip(min=1e-300)
    found = [
        f"{f'Component {k} of the kernel' if count > 1 else 'The kernel'} decays more slowly than "
        f"the observation window: only {100 * shares[k]:.2g}% of it comes within {events.span:.4g}."
        for k in np.flatnonzero((shares < 1 - MASS_BEYOND) & (weights.sum(0) > 0))
    ]
    last = f"The branching within the window is {within:.2f}. The events say nothing of later lags."
    return found and [*found, last]


def undetermined(errors: StandardErrors) -> list[str]:
    found = []
    for name, (_, high) in errors.intervals().items():
        (least, is_log), causes = errors.ranges[name], errors.causes[name]
        is_loose = as_numpy(high - least > LOOSE * (errors.estimates[name] - least)) & is_log
        cases = {
            "is not determined by the events": (causes == FLAT) & (name != RADIUS),
            f"may be over {LOOSE:g} times smaller or larger": is_loose,
            "lies at the end of its range": (causes == BOUND) & is_log,
        }
        for words, flags in cases.items():
            count = f", in {np.sum(flags)} of its {causes.size} entries" * (causes.size > 1)
            found += [f"{name} {words}{count}."] * bool(np.any(flags))
    return found
