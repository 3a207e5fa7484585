"""What to try next, as calls and commands that run."""

import functools
from collections.abc import Iterator

from torchhawkes.analysis.diagnostics.verdict.candidates import Change
from torchhawkes.analysis.diagnostics.verdict.grading import LEVEL, Evidence
from torchhawkes.analysis.diagnostics.verdict.rivals import COMMON_CAUSE, DIFFERING, MARGIN, STEADY
from torchhawkes.data import Events
from torchhawkes.data.events import ROOT
from torchhawkes.models import Hawkes
from torchhawkes.models.base import Model
from torchhawkes.nn import SequenceModel

UNFINISHED = "The fit did not converge. Give it more iterations, or fewer parts."
ROUNDED = (
    "The times are rounded, and these values do not allow for that. Fit again with no trainer "
    "named: add `trainer=auto` to `torchhawkes fit`, or call `th.fit(model, events)`."
)
ODD_COUNTS = (
    "Look for single counts that a backlog or a holiday explains, and check the kernel. If the "
    "record begins while events are under way, add `data.start=` with a later time."
)
UNSEEN = (
    "Something unseen may set off several types at once, and then the edges between them are no "
    "causes. If you can record it, add it as a type."
)
NEARLY = 0.7  # of a tail's gain. A drift that gains as much is tried first, as the humbler story.


def ranked(evidence: Evidence) -> list[Change]:
    """The changes that are worth a fit, the most promising first."""
    simplest = evidence.mimics
    if simplest and simplest.name == DIFFERING and simplest.change:  # no other change would help
        return [simplest.change]
    able = sorted(
        (x for x in evidence.rivals if x.change and x.name != DIFFERING), key=lambda x: -x.gain
    )
    moved = [x for x in able if x.change and x.change.is_of_baseline]
    chosen = [x for x in able if x not in moved and x.is_better]
    is_trend = evidence.mimics is not None and evidence.mimics.name != STEADY
    if moved and (
        moved[0].is_better
        or is_trend
        or evidence.rests_on_a_steady_baseline
        or evidence.decays_too_slowly
    ):
        is_first = not chosen or moved[0].gain > NEARLY * chosen[0].gain - MARGIN
        chosen.insert(0 if is_first else len(chosen), moved[0])
    return [rival.change for rival in chosen if rival.change]


def lines(model: Hawkes, evidence: Evidence, changes: list[Change]) -> list[str]:
    found = [UNFINISHED] * (not evidence.converged)
    if evidence.events.is_binned:
        return found + (list(_as_commands(changes)) or [ODD_COUNTS] * bool(evidence.misfit))
    if evidence.misfit:
        found += _on_the_data(model, evidence.events)
    found += _as_commands(changes)
    if evidence.mimics and evidence.mimics.name == COMMON_CAUSE:
        found.append(UNSEEN)
    elif not changes and (evidence.misfit or evidence.best):
        found += _in_general(model, evidence)
    elif not changes and evidence.mimics:
        found.append(
            "See how much excitation the events allow: `print(th.posterior(model, events))`."
        )
    if (radius := evidence.branching["fitted"]) >= 1:
        found.append(f"The spectral radius is {radius:.3g}, so long forecasts may explode.")
    return found


def _as_commands(changes: list[Change]) -> Iterator[str]:
    for change in changes:
        built = change.call or "th.verdict(model, events).advised" * (change is changes[0])
        ways = [f"add `{change.keys}` to `torchhawkes fit`"] * bool(change.keys)
        ways += [f"call `th.fit({built}, events)`"] * bool(built)
        yield from [f"{change.words}: {', or '.join(ways)}."] * bool(ways)


def _on_the_data(model: Hawkes, events: Events) -> Iterator[str]:
    if events.marks.keys() - {ROOT} and not model.mark_names:
        yield "If larger events trigger more, let a mark scale their effect, as model=etas does."


def _in_general(model: Hawkes, evidence: Evidence) -> Iterator[str]:
    """For a misfit that no change which was tried would mend."""
    is_uneven = min(evidence.test.tests[name] for name in ("trend", "dispersion")) < LEVEL
    was_tried = any(rival.fitted and not rival.is_as_good for rival in evidence.rivals)
    if model.baseline.has_roots:
        if not model.baseline.weighs_roots:
            yield "If a root reaches more people than a reply, add `baseline.learn=true`."
    elif evidence.best or (is_uneven and not was_tried):
        keys = "baseline=smooth"
        if model.baseline.basis() is not None:
            keys += f" baseline.knots={3 * model.baseline.num_rates}"
        yield (
            f"Busy and quiet spells last longer than the model allows. Add `{keys}` to "
            "`torchhawkes fit`, or give baseline=piecewise the times of any sudden changes."
        )
    if model.kernel.basis == "hats":
        yield "Try a longer kernel.window, or kernel.offset for a kernel with a long tail."
    else:
        freely = (
            ", or add `kernel=rkhs trainer=rkhs` to `torchhawkes fit` to learn the shape freely"
        )
        yield (
            "Try other kernels: run `torchhawkes compare` with the same data keys"
            f"{freely * _is_plain(model)}."
        )


def _is_plain(model: Hawkes) -> bool:
    """Whether it has no part that MCEM and the RKHS trainer both refuse."""
    return not (model.baseline.has_roots or model.adjacency.varies_by)


@functools.singledispatch
def for_residuals(model: Model, evidence: Evidence, is_trained_on: bool) -> list[str]:
    """What to try next with a model that is judged by its residuals alone."""
    return [UNFINISHED] * (not evidence.converged)


@for_residuals.register
def _(model: SequenceModel, evidence: Evidence, is_trained_on: bool) -> list[str]:
    head, misses = model.head, bool(evidence.misfit)
    is_rounded = evidence.events.tied_share > 0 or bool(evidence.events.resolution)
    lines = {
        "Judge it on sequences that it was not trained on.": is_trained_on,
        "Train it for more epochs.": not evidence.converged,
        "The times look rounded. Give the head their tick as its resolution.": (
            misses and is_rounded and not head.resolution
        ),
        "Let the gaps' law be more flexible: give the head 64 bins, and initialize it.": (
            misses and not head.bins
        ),
        "A type may depend on its gap, which a factored head rules out. Try a plain one.": (
            misses and head.factored and bool(evidence.failing)
        ),
        "Train it on more sequences, if there are any.": misses,
    }
    return [line for line, holds in lines.items() if holds]
