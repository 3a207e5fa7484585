"""From the tests, the rivals and the doubts to a grade."""

import copy
import textwrap
from typing import NamedTuple

import torch

from torchhawkes.analysis import budget
from torchhawkes.analysis.goodness import GoodnessOfFit, goodness_of_fit
from torchhawkes.analysis.uncertainty import RADIUS
from torchhawkes.analysis.verdict import advice, doubts
from torchhawkes.analysis.verdict.rivals import STEADY, Contest, Rival, latest
from torchhawkes.data import Events
from torchhawkes.models import Hawkes

LEVEL, FEW_EVENTS = 0.01, 100
# What matters little in practice: a distance between two distributions, a gain in nats for each
# event, and a change in the spectral radius.
CLOSE, SLIGHT, LITTLE = 0.02, 0.002, 0.05
FAULTS = {
    "gaps": "the gaps between events are not as it expects",
    "trend": "the events run ahead of it or behind it for long spells",
    "dispersion": "the counts vary more or less than it expects",
    "parameters": "the events contradict its parameters' values",
}


class _Released(NamedTuple):
    grade: str
    summary: str
    advice: list[str]
    test: GoodnessOfFit


class Verdict(_Released):
    """The outcome of `verdict`. Print it to read all of it.

    Attributes:
        grade: ``"fits"``; ``"close"``, if it is measurably wrong but by little; ``"fails"``; or
            ``"unsure"``, if the events cannot tell it from a story that means something else.
        summary: The grade, with its main reason.
        advice: What to try next. Text between backticks runs as it is.
        test: From `goodness_of_fit`.
        findings: The answers on the ``"residuals"``, the ``"rivals"`` and the ``"estimates"``.
        rivals: The other stories that were tried, with how well each one did.
        branching: The spectral radius as ``"fitted"``, ``"within the window"``, and, if that was
            tried, ``"with drift"`` or a cycle in the baseline.
        advised: A new model to fit in this one's place, or None.
    """

    findings: dict[str, str]
    rivals: list[Rival]
    branching: dict[str, float]
    advised: Hawkes | None

    def __str__(self) -> str:
        lines = [f"{name.capitalize()}: {text}" for name, text in self.findings.items()]
        # A call or a command that is broken over two lines could not be pasted.
        wrapped = [textwrap.fill(line, 100, subsequent_indent="  ") for line in lines]
        return "\n".join(
            [textwrap.fill(self.summary, 100), *wrapped, *(f"- {x}" for x in self.advice)]
        )


@torch.no_grad()
def verdict(model: Hawkes, events: Events, converged: bool = True, fitted: bool = False) -> Verdict:
    """Ask whether the residuals fit, whether a rival story does as well, and what is undetermined.

    The rivals have no excitation, a baseline that drifts or repeats, or another tail. Each is
    fitted to one half of the time and scored on the other, as the model is. That takes at most 14
    brief fits, to the last 50,000 events. A model that is too large for those meets only the rivals
    that need none, and the verdict says so. The model stays as it is.

    Args:
        converged: Whether its fit did.
        fitted: As in `goodness_of_fit`.

    Example:
        >>> from torchhawkes import baselines, fit
        >>> rising = baselines.Piecewise([500, 1000, 1500], rate=[0.5, 1.0, 1.5, 2.0])
        >>> events = Hawkes(1, baseline=rising, adjacency=0.0).simulate(2000)
        >>> judged = verdict(fit(Hawkes(1), events).model, events)
        >>> judged.grade, judged.branching["fitted"] > 0.8, judged.branching["with drift"] < 0.1
        ('fails', True, True)
    """
    if not isinstance(model, Hawkes):
        raise ValueError(
            f"A verdict needs a th.Hawkes, such as result.model, not a {type(model).__name__}."
        )
    test = goodness_of_fit(model, events, fitted)
    model, sample = copy.deepcopy(model).double(), latest(events)
    contest = Contest(model, sample) if events.num_scored >= FEW_EVENTS else None
    rivals, radius = contest.rivals() if contest else [], model.spectral_radius()
    within, unknown = doubts.outlasting(model, events)
    errors = budget.errors(model, events) if contest and contest.refits else None
    unknown += doubts.undetermined(errors) if errors else []
    branching = {"fitted": radius, "within the window": within}
    findings = {"rivals": _on_rivals(rivals, contest, events)}
    if moving := max((x for x in rivals if x.fitted), key=lambda x: x.gain, default=None):
        assert moving.fitted is not None
        branching["with drift"] = doubts.outlasting(moving.fitted, sample)[0]
        findings["rivals"] += _on_drift(moving.fitted, sample, within)
    misfit, distance = _misfit(test, events)
    findings = {
        "residuals": f"{misfit or 'They are as the model expects'} (p = {test.pvalue:.2g}).",
        **findings,
        "estimates": " ".join(unknown)
        or ("The events determine them." if errors else "Their precision was not checked."),
    }
    grade, summary, suspects_drift = _grade(
        rivals, branching, misfit, distance, sample.num_scored, converged
    )

    changes = advice.ranked(rivals, suspects_drift)
    lines = (
        [] if converged else ["The fit did not converge. Give it more iterations, or fewer parts."]
    )
    lines += advice.on_the_data(model, events) if misfit else []
    lines += [advice.in_words(change, change is changes[0]) for change in changes]
    if misfit and not changes:
        lines += advice.in_general(
            model, min(test.tests["trend"], test.tests["dispersion"]) < LEVEL
        )
    if within >= 1:
        lines.append(f"The spectral radius is {radius:.3g}, so long forecasts may explode.")
    found = Verdict(grade, " ".join([summary, *unknown * (within < 0.8 * radius)]), lines, test)
    found.findings, found.rivals, found.branching = findings, rivals, branching
    found.advised = changes[0].model if changes else None
    return found


def _grade(
    rivals: list[Rival],
    branching: dict[str, float],
    misfit: str,
    distance: float,
    count: int,
    converged: bool,
) -> tuple[str, str, bool]:
    """The grade, its reason, and whether a changing baseline is in question."""
    radius, within = branching["fitted"], branching["within the window"]
    fall = within - branching.get("with drift", within)
    simple = [x for x in rivals if not x.excites and x.is_as_good]
    simplest = next((x for x in simple if x.gain > max(y.gain for y in simple) - 3), None)
    best = max((x for x in rivals if x.is_better), key=lambda x: x.gain, default=None)
    is_trend = simplest is not None and simplest.name != STEADY
    if simplest and simplest.is_better:
        return (
            "fails",
            f"The model does not fit: {simplest.name} explains the events better.",
            is_trend,
        )
    if misfit or best:
        reason = f"{best.name} explains the events better." if best else ""
        reason = (
            f"{misfit[0].lower()}{misfit[1:]}." + f" Also, {reason}" * bool(best)
            if misfit
            else reason
        )
        if simplest and radius > LITTLE:
            return (
                "fails",
                f"The model does not fit: {reason} Even {simplest.name} does as well.",
                is_trend,
            )
        if distance < CLOSE and fall < LITTLE and (best.gain if best else 0) < SLIGHT * count:
            return "close", f"The model is close, though not exact: {reason}", False
        return "fails", f"The model does not fit: {reason}", False
    if not rivals:
        return (
            "unsure",
            "There are too few events to tell whether the model fits."
            if count < FEW_EVENTS
            else "The verdict is unsure: no rival story could be tried.",
            False,
        )
    if simplest and radius > LITTLE:
        return (
            "unsure",
            f"The verdict is unsure: {simplest.name} explains the events as well.",
            is_trend,
        )
    if fall > max(LITTLE, within / 2):
        return (
            "unsure",
            "The verdict is unsure: most of the excitation goes if the baseline may drift.",
            True,
        )
    if within < 0.8 * radius:
        return "unsure", "The verdict is unsure.", True
    if not converged:
        return "unsure", "The verdict is unsure, because the fit did not converge.", False
    if simplest:
        return "fits", "The model fits, and finds little or no excitation.", False
    return "fits", "The model fits: its residuals pass, and no rival story does better.", False


def _misfit(test: GoodnessOfFit, events: Events) -> tuple[str, float]:
    """What is wrong with the residuals, if anything, and by how much."""
    failing = (test.pvalues < LEVEL / events.num_types).nonzero()[:, 0]
    is_dependent = test.independence_pvalue < LEVEL
    sizes = [
        test.statistic,
        *test.statistics[failing].tolist(),
        abs(test.correlation) / 2 * is_dependent,
    ]
    if test.pvalue >= LEVEL and not len(failing) and not is_dependent:
        return "", 0.0
    worst = min(test.tests, key=test.tests.__getitem__)
    text = FAULTS[worst if test.pvalue < LEVEL else "gaps"].capitalize()
    if len(failing) and events.num_types > 1:
        types = failing[test.statistics[failing].argsort(descending=True)[:5]]
        names = ", ".join(repr(events.type_names[n]) for n in types)
        text += f". It misses {len(failing)} of the {events.num_types} types, most of all {names}"
    return text, max(sizes)


def _on_rivals(rivals: list[Rival], contest: Contest | None, events: Events) -> str:
    if not (rivals and contest):
        return "None was tried."
    groups = {
        "Better out of sample": [
            f"{x.name} (by {x.gain:,.0f} nats)" for x in rivals if x.is_better
        ],
        "About as good": [x.name for x in rivals if x.is_as_good and not x.is_better],
        "Worse": [x.name for x in rivals if not x.is_as_good],
    }
    text = " ".join(f"{label}: {'; '.join(names)}." for label, names in groups.items() if names)
    if contest.events is not events:
        text += f" These met the last {contest.events.num_scored:,} events."
    if not contest.refits:
        text += " Cycles and other tails were not tried, since refitting this model costs too much."
    return text


def _on_drift(moving: Hawkes, events: Events, radius: float) -> str:
    if moving.baseline.num_rates == 1:
        return " Where the baseline may drift, the fit keeps it steady."
    errors = budget.errors(moving, events)
    low, high = errors.intervals()[RADIUS] if errors else torch.full((2,), torch.nan)
    ends = "" if low.isnan() else f" ({low:.2f} to {high:.2f})"
    verb = "repeat" if moving.baseline.is_cyclic else "drift"
    return (
        f" Where the baseline may {verb}, the branching "
        f"ratio goes from {radius:.2f} to {moving.spectral_radius():.2f}{ends}."
    )
