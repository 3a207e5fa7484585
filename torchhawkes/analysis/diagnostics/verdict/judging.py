"""Gathering the evidence on a model, and putting it in words."""

import copy
import functools
import textwrap
from collections import defaultdict
from typing import Any, NamedTuple

import torch

from torchhawkes.analysis.diagnostics.goodness import GoodnessOfFit, goodness_of_fit
from torchhawkes.analysis.diagnostics.verdict import advice, counts, identifiability
from torchhawkes.analysis.diagnostics.verdict.grading import FEW_EVENTS, LEVEL, Evidence
from torchhawkes.analysis.diagnostics.verdict.rivals import MAX_WORK, Contest, Rival, latest
from torchhawkes.analysis.inference import budget
from torchhawkes.analysis.inference.uncertainty import RADIUS
from torchhawkes.data import Bins, Events
from torchhawkes.data.observations import Observations, recorded
from torchhawkes.models import Hawkes, Model, costs
from torchhawkes.models.base import Predictor, checked_model


class Verdict(NamedTuple):
    """The outcome of `verdict`. Print it to read all of it.

    Attributes:
        grade: ``"fits"``; ``"close"``, if it is measurably wrong but by little; ``"fails"``; or
            ``"unsure"``, if the events cannot tell it from a story that means something else.
        summary: The grade, with its main reason.
        advice: What to try next. Text between backticks runs as it is.
        test: From `goodness_of_fit`.
        findings: The answers on the ``"residuals"``, the ``"rivals"`` and the ``"estimates"``.
        rivals: The other stories that were tried, with how well each one did.
        branching: The spectral radius as ``"fitted"``, ``"within the window"`` of these events,
            ``"with the tail"`` beyond it, and, if that was tried, ``"with drift"``
            or a cycle in the baseline.
        advised: A new model to fit in this one's place, or None.
    """

    grade: str
    summary: str
    advice: list[str]
    test: GoodnessOfFit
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
def verdict(
    model: Predictor, events: Observations, converged: bool = True, fitted: bool = False
) -> Verdict:
    """Judge whether a fit can be trusted, and say what to try next.

    It asks whether the residuals fit, whether a rival story does as well, and which estimates the
    events leave undetermined.

    The rivals have no excitation, a baseline that drifts, repeats, switches or differs between
    sequences, a hidden common cause, renewal, or another tail. Each is scored out of sample, as the
    model is. That takes at most 19 brief fits, to the last 50,000 events. A model that is too large
    for those meets only the rivals that need none, and the verdict says so. It stays as it is.

    Other models than `Hawkes` make no claim about excitation, and are judged by their residuals.
    For `Counts` that were fitted by bins, the rivals have another law, an effect of the weekday, or
    a freer R(t) or baseline, and are compared by the AIC.

    Args:
        model: A fitted model.
        events: The data to judge it on.
        converged: Whether the model's fit converged.
        fitted: As in `goodness_of_fit`.

    Returns:
        A `Verdict`. Print it to read its grade, the reasons and the advice.

    Example:
        >>> waves = th.baselines.Piecewise([500, 1000, 1500], rate=[1.0, 2.0, 0.5, 1.5])
        >>> events = th.Hawkes(1, baseline=waves, adjacency=0.0).simulate(2000)  # no excitation
        >>> judged = th.verdict(th.fit(th.Hawkes(1), events).model, events)
        >>> judged.grade, judged.branching["fitted"] > 0.8, judged.branching["with drift"] < 0.1
        ('fails', True, True)
    """
    own, data = checked_model(model).estimate, recorded(events)
    is_drawn, found = own.is_rounded(data), _judge(own, own.completed(data), converged, fitted)
    if is_drawn and found.test.tests["parameters"] < LEVEL:
        found.advice.insert(0, advice.ROUNDED)
    return found


@functools.singledispatch
def _judge(model: Model, data: Any, converged: bool, fitted: bool) -> Verdict:
    """By the residuals alone."""
    test, events = goodness_of_fit(model, data), model.rescaled(data).events
    evidence = Evidence(events, test, [], defaultdict(float), events.num_scored, converged)
    findings = {"residuals": _on_residuals(evidence)}
    if model.mark_names:
        findings["marks"] = "Their law was not tested."
    may_have_learned = fitted and not model.can_refit
    grade, summary = evidence.grade_residuals(may_have_learned)
    lines = advice.for_residuals(model, evidence, may_have_learned)
    return Verdict(grade, summary, lines, test, findings, [], {}, None)


@_judge.register
def _(model: Hawkes, data: Any, converged: bool, fitted: bool) -> Verdict:
    """By the residuals, the rivals and the estimates."""
    data, model = model.scored(data), copy.deepcopy(model).double()
    branching = identifiability.branching(model, data)
    late = identifiability.slow_components(model, data, branching)
    gather = _of_counts if data.is_binned else _of_events
    test, rivals, sample, story, precision = gather(model, data, fitted)
    if moving := max((x for x in rivals if x.fitted), key=lambda x: x.gain, default=None):
        assert moving.fitted is not None
        branching["with drift"] = identifiability.radius_within(moving.fitted, sample)
        story += _on_drift(moving.fitted, sample, branching["within the window"])
    evidence = Evidence(data, test, rivals, branching, sample.num_scored, converged)
    findings = {"residuals": _on_residuals(evidence), "rivals": story}
    if estimates := " ".join([*late, *precision[1:]] or precision[:1]):
        findings["estimates"] = estimates
    (grade, summary), changes = evidence.grade(), advice.ranked(evidence)
    summary = " ".join([summary, *late * evidence.decays_too_slowly])
    lines, advised = advice.lines(model, evidence, changes), changes[0].model if changes else None
    return Verdict(grade, summary, lines, test, findings, rivals, branching, advised)


class _Gathered(NamedTuple):
    test: GoodnessOfFit
    rivals: list[Rival]
    sample: Any  # that the rivals met
    story: str  # of how they did
    precision: list[str]  # what to say if no estimate is in doubt, and then the doubts


def _of_events(model: Hawkes, events: Events, fitted: bool) -> _Gathered:
    test, sample = goodness_of_fit(model, events, fitted), latest(events)
    model.adopt(events)  # the rivals' baselines count time from the events' origin
    contest = Contest(model, sample) if events.num_scored >= FEW_EVENTS else None
    rivals, is_light = contest.rivals() if contest else [], costs.work(model, events) <= MAX_WORK
    precision = ["Their precision was not checked."]
    if contest and (contest.refits or is_light) and (errors := budget.errors(model, events)):
        precision = ["The events determine them.", *identifiability.undetermined(errors)]
    return _Gathered(test, rivals, sample, _on_rivals(rivals, contest, events), precision)


def _of_counts(model: Hawkes, bins: Bins, fitted: bool) -> _Gathered:
    rivals = counts.rivals(model, bins)
    story = _ranking(rivals, "Better by the AIC") or "None was tried."
    return _Gathered(counts.test(model, bins), rivals, bins, story, [])


def _on_residuals(evidence: Evidence) -> str:
    fault = evidence.misfit or "they are as the model expects"
    return f"{fault[0].upper()}{fault[1:]}. Over all the tests, p = {evidence.test.pvalue:.2g}."


def _ranking(rivals: list[Rival], better: str) -> str:
    groups = {
        better: [f"{x.name} (by {x.gain:,.0f} nats)" for x in rivals if x.is_better],
        "About as good": [x.name for x in rivals if x.is_as_good and not x.is_better],
        "Worse": [x.name for x in rivals if not x.is_as_good],
    }
    return " ".join(f"{label}: {'; '.join(names)}." for label, names in groups.items() if names)


def _on_rivals(rivals: list[Rival], contest: Contest | None, events: Events) -> str:
    if not (rivals and contest):
        return "None was tried."
    text = _ranking(rivals, "Better out of sample")
    if contest.events is not events:
        text += f" These met the last {contest.events.num_scored:,} events."
    if not contest.refits:
        text += " Cycles and other tails were not tried, since refitting this model costs too much."
    return text


def _on_drift(moving: Hawkes, events: Events, radius: float) -> str:
    if moving.baseline.num_rates == 1 and moving.baseline.hidden is None:
        return " Where the baseline may drift, the fit keeps it steady."
    errors = budget.errors(moving, events)
    low, high = errors.intervals()[RADIUS] if errors else torch.full((2,), torch.nan)
    ends = "" if low.isnan() else f" ({low:.2f} to {high:.2f})"
    verb = "repeat" if moving.baseline.is_cyclic else "drift"
    verb = (
        "differ between sequences" if moving.baseline.hidden and events.num_sequences > 1 else verb
    )
    return (
        f" Where the baseline may {verb}, the branching "
        f"ratio goes from {radius:.2f} to {moving.spectral_radius():.2f}{ends}."
    )
