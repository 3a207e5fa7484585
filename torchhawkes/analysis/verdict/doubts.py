"""Which estimates the events do not determine."""

import numpy as np

from torchhawkes.analysis.uncertainty import BOUND, FLAT, RADIUS, StandardErrors
from torchhawkes.checks import as_numpy
from torchhawkes.data import Bins, Events
from torchhawkes.models import Hawkes
from torchhawkes.models.outlasting import OUTLASTING, radius_of, weights_within

LOOSE = 10.0  # the factor by which a 95% interval may reach above an estimate


def outlasting(model: Hawkes, events: Events | Bins) -> tuple[float, list[str]]:
    """The spectral radius of what is triggered within the window, and what reaches beyond it."""
    radius, both = model.spectral_radius(), weights_within(model, events.span)
    if both is None:
        return radius, []
    (weights, early), within = both, radius_of(both[1])
    shares = as_numpy(early.sum((0, 1)) / weights.sum((0, 1)).clamp(min=1e-300))
    late = np.flatnonzero((shares < 1 - OUTLASTING) & (as_numpy(weights).sum((0, 1)) > 0))
    if not len(late) or radius - within < 0.02:
        return radius, []
    names = [f"Component {k} of the kernel" if len(shares) > 1 else "The response" for k in late]
    found = [
        f"{name} outlasts the window: only {100 * shares[k]:.2g}% of it comes within "
        f"{events.span:.4g}."
        for name, k in zip(names, late, strict=True)
    ]
    return within, [
        *found,
        f"So the events do not determine the spectral radius of {radius:.3g}. The branching within "
        f"the window is {within:.2f}.",
    ]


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
