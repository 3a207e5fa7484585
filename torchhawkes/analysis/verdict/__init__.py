"""In plain words: whether a model fits, and what to try if it does not."""

from typing import NamedTuple

import torch

from torchhawkes.analysis.goodness import GoodnessOfFit, goodness_of_fit
from torchhawkes.data import Events
from torchhawkes.models import Hawkes, intensities

LEVEL = 0.01
CLOSE = 0.02  # a distance between two distributions that matters little in practice
FEW_EVENTS, MANY_TIES, PERIODS, UNEVEN = 100, 0.02, 10, 0.05


class Verdict(NamedTuple):
    """``grade`` is ``"fits"``, ``"close"``, ``"fails"``, or ``"unsure"`` with too few events."""

    grade: str
    summary: str
    advice: list[str]
    test: GoodnessOfFit


@torch.no_grad()
def verdict(model: Hawkes, events: Events, converged: bool = True) -> Verdict:
    """Judge ``model`` by its residuals on ``events``."""
    test = goodness_of_fit(model, events)
    failing = (test.pvalues < LEVEL / model.num_types).nonzero()[:, 0]
    is_dependent = test.independence_pvalue < LEVEL
    distance = max(
        [
            test.statistic,
            *test.statistics[failing].tolist(),
            abs(test.correlation) / 2 * is_dependent,
        ]
    )
    advice = (
        [] if converged else ["The fit did not converge. Give it more iterations, or fewer parts."]
    )
    if (radius := model.spectral_radius()) >= 1:
        advice.append(
            f"The spectral radius is {radius:.3g}, so long forecasts may explode. A trend often "
            "causes that: try baseline=piecewise, or a shorter window."
        )
    if test.pvalue >= LEVEL and not len(failing) and not is_dependent:
        if events.num_scored < FEW_EVENTS:
            return Verdict(
                "unsure", "There are too few events to tell whether the model fits.", advice, test
            )
        return Verdict(
            "fits", "The model fits: the gaps between events are as it expects.", advice, test
        )
    grade = "fails"
    summary = "The model does not fit: the gaps between events are not as it expects."
    if distance < CLOSE:
        grade = "close"
        summary = "The model is close, though there are enough events to show that it is not exact."
    if len(failing) and model.num_types > 1:
        worst = failing[test.statistics[failing].argsort(descending=True)[:5]]
        names = ", ".join(repr(events.type_names[n]) for n in worst)
        summary += f" It misses {len(failing)} of the {model.num_types} types, most of all {names}."
    return Verdict(grade, summary, advice + _remedies(model, events, is_dependent), test)


def _remedies(model: Hawkes, events: Events, is_dependent: bool) -> list[str]:
    advice = []
    is_tied = events.first_tied < torch.arange(len(events), device=events.device)
    if (ties := is_tied.double().mean()) > MANY_TIES:
        advice.append(
            f"{ties:.0%} of the events share their time with an earlier one. If the times are "
            "rounded, declare the tick with data.resolution, and use trainer=mcem."
        )
    if model.baseline.num_levels == 1 and (is_dependent or _is_uneven(model, events)):
        advice.append(
            "Busy and quiet spells last longer than the model allows. Let the background change, "
            "with baseline=piecewise or baseline=periodic."
        )
    if events.marks and model.impact is None:
        advice.append(
            "If larger events trigger more, let a mark scale their effect, as model=etas does."
        )
    if model.kernel.basis == "hats":
        advice.append(
            "Try a longer kernel.window, or kernel.offset for a response with a long tail."
        )
    else:
        more = model.kernel.components + 1
        advice.append(
            f"Try another shape of response: kernel.components={more} for more time scales, "
            "kernel=power_law for a long tail, kernel=gamma for a late peak, or trainer=rkhs to "
            "learn it freely."
        )
    return advice


def _is_uneven(model: Hawkes, events: Events) -> bool:
    """Whether the counts in tenths of the first sequence's window stray from the expected ones."""
    own, count = events.select([0]), model.num_types
    edges = torch.linspace(own.start, own.end, PERIODS + 1, dtype=torch.float64, device=own.device)
    rows = torch.arange(count, device=own.device).repeat(len(edges))
    totals = intensities.since_start(model, own, edges.repeat_interleave(count), rows, 0 * rows)
    expected = totals.view(-1, count).sum(1).diff()
    found = torch.searchsorted(own.times, edges).diff()
    return bool(((found - expected).abs() > (4 * expected.sqrt()).maximum(UNEVEN * expected)).any())
