"""What to try next, as calls and commands that run."""

import torch

from torchhawkes.analysis.verdict.changes import Change
from torchhawkes.analysis.verdict.rivals import MARGIN, Rival
from torchhawkes.data import Events
from torchhawkes.models import Hawkes

MANY_TIES = 0.02
NEARLY = 0.7  # of a tail's gain. A drift that gains as much is tried first, as the humbler story.


def ranked(rivals: list[Rival], suspects_drift: bool) -> list[Change]:
    """The changes that are worth a fit, the most promising first."""
    able = [rival for rival in rivals if rival.change]
    moved = [rival for rival in able if rival.change and rival.change.keys.startswith("baseline")]
    best = max(moved, key=lambda rival: rival.gain, default=None)
    tails = sorted((x for x in able if x not in moved and x.is_better), key=lambda x: -x.gain)
    if best and (best.is_better or suspects_drift):
        is_first = not tails or best.gain > NEARLY * tails[0].gain - MARGIN
        tails.insert(0 if is_first else len(tails), best)
    return [rival.change for rival in tails if rival.change]


def in_words(change: Change, is_first: bool) -> str:
    model = change.call or "th.verdict(model, events).advised" * is_first
    call = f", or call `th.fit({model}, events)`" * bool(model)
    return f"{change.words}: add `{change.keys}` to `torchhawkes fit`{call}."


def on_the_data(model: Hawkes, events: Events) -> list[str]:
    """For a misfit that the events themselves may explain."""
    advice = []
    is_tied = events.first_tied < torch.arange(len(events), device=events.device)
    if (ties := is_tied.double().mean()) > MANY_TIES:
        tick = events.times.unique().diff().min() if events.times.max() > events.times.min() else 1
        advice.append(
            f"{ties:.0%} of the events share their time with an earlier one. If the times are "
            f"rounded, add `data.resolution={tick:.6g} trainer=mcem` to `torchhawkes fit`, or call "
            f"`th.fit(model, th.Counts.from_rounded(events, {tick:.6g}))`."
        )
    if events.marks and model.impact is None:
        advice.append(
            "If larger events trigger more, let a mark scale their effect, as model=etas does."
        )
    return advice


def in_general(model: Hawkes, has_trend: bool) -> list[str]:
    """For a misfit that no rival explains."""
    advice = []
    if has_trend and model.baseline.num_levels == 1:
        advice.append(
            "Busy and quiet spells last longer than the model allows. Add `baseline=smooth` to "
            "`torchhawkes fit`, or `baseline=piecewise` for sudden changes."
        )
    if model.kernel.basis == "hats":
        return [
            *advice,
            "Try a longer kernel.window, or kernel.offset for a response with a long tail.",
        ]
    return [
        *advice,
        "Try other shapes of response: run `torchhawkes compare` with the same data keys, or add "
        "`kernel=rkhs trainer=rkhs` to `torchhawkes fit` to learn the shape freely.",
    ]
