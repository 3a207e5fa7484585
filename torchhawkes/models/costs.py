"""What a pass over the events costs, for choices that must not depend on a clock."""

from typing import Any

from torchhawkes.models.hawkes import Hawkes
from torchhawkes.models.responses.exponentials import PAIRS_OF_A_TREE

BINNED_PASS = 30_000  # what any pass over counts costs, in events
NONLINEAR = 10  # passes more, for a smooth link, a hidden level, a recovery or detection
PAIRS_PER_EVENT = 10  # of a kernel that visits each pair, which cost as much as one event's scan


def work(model: Hawkes, events: Any) -> float:
    """The cost of a pass, in that of one event under one exponential."""
    extra = NONLINEAR * len(model.nonlinear_parts()[model.link == "relu" :])
    return _linear_work(model, events) * (1 + extra)


def _linear_work(model: Hawkes, events: Any) -> float:
    kernel = model.kernel
    if events.is_binned:
        return BINNED_PASS + events.num_scored
    if model.space is None and (kernel.decays() is not None or kernel.offers("expansion")):
        return len(events) * kernel.components * (1 if kernel.decays() is not None else 10)
    near = min(1, kernel.window().item() / events.span) * len(events) / events.num_sequences
    if (
        model.space
        and model.space.separation()
        and (kernel.offers("expansion") or kernel.offers("decays"))
    ):
        near = min(near, 4 * PAIRS_OF_A_TREE)
    return len(events) * kernel.components * (1 + near / PAIRS_PER_EVENT)
