"""Other models to try in a model's place, each with the call and the command that fit it."""

import copy
from typing import Any, NamedTuple

import numpy as np
import torch

from torchhawkes import kernels
from torchhawkes.core.checks import as_numpy
from torchhawkes.core.parameters import quantities
from torchhawkes.data import Events
from torchhawkes.models import Hawkes, baselines, recovery
from torchhawkes.models.adjacency import Dense

CYCLE_BINS = 12
MAX_WINDOW = 200  # events within the reach of a kernel that visits every pair there


class Change(NamedTuple):
    """A model whose values are left to the data.

    Attributes:
        words: What the change is.
        call: Python that builds the model. It is empty if that would take more than a line.
        keys: What to add to ``torchhawkes fit``. Likewise.
    """

    model: Hawkes
    words: str
    call: str
    keys: str

    @property
    def is_of_baseline(self) -> bool:
        return self.keys.startswith("baseline") or not self.keys


def drifting(model: Hawkes) -> Change:
    words = "Let the background drift (for jumps at known times, there is baseline=piecewise)"
    return _with_baseline(model, baselines.Smooth(), words, "Smooth()", "baseline=smooth")


def cyclic(model: Hawkes, period: float) -> Change:
    given = f"period={period:.15g}", f"bins={CYCLE_BINS}"
    keys = " baseline.".join(["baseline=periodic", *given])
    words, call = "Let the background repeat", f"Periodic({', '.join(given)})"
    return _with_baseline(model, baselines.Periodic(period, CYCLE_BINS), words, call, keys)


def by_sequence(model: Hawkes, spread: float) -> Change:
    """For sequences whose rates differ by this share."""
    words = f"The sequences' rates differ by about {spread:.0%}, which looks like excitation"
    words += ". Give each its own"
    return _times(model, baselines.BySequence(), words, "BySequence()", "baseline=by_sequence")


def switching(model: Hawkes) -> Change:
    hidden, words = baselines.Latent(2, shared=True), "Let the background switch between regimes"
    keys = "baseline=latent baseline.regimes=2 baseline.shared=true"
    return _times(model, hidden, words, "Latent(regimes=2, shared=True)", keys)


def recovering(model: Hawkes) -> Change:
    own = _unfitted(model)
    call = _call(own, ", recovery=th.recovery.Spline()" if _is_steady(own) else None)
    own.recovery = recovery.Spline()
    words = "Let the rate depend on the time since the type's own last event"
    return Change(own, words, call, "recovery=spline")


def unexcited(model: Hawkes) -> Hawkes:
    """With its baseline and its recovery, and no excitation."""
    kernel, nothing = kernels.Exponential(1.0, learn=False), np.zeros((model.num_types,) * 2)
    parts = (kernel, model.baseline, Dense(mask=nothing))
    return Hawkes(model.num_types, *parts, recovery=model.recovery).to(model.device)


def _times(model: Hawkes, hidden: Any, words: str, call: str, keys: str) -> Change:
    """With a hidden level on its baseline. Only a steady one has a line that says so."""
    if _is_steady(model):
        return _with_baseline(model, hidden, words, call, keys)
    own = _unfitted(model)
    own.baseline = own.baseline * hidden
    return Change(own, words, "", "")


def other_tails(model: Hawkes, events: Events) -> dict[str, Change]:
    """By the name of their story, and with the cheapest first."""
    kernel, found = model.kernel, dict[str, Change]()
    count = kernel.components + 1 if kernel.family == "exponential" else 2
    tails: list[tuple[str, Any]] = [
        (f"a kernel with {count} time scales", kernels.Exponential(components=count))
    ]
    tails += [("a heavier tail", kernels.PowerLaw())] * (kernel.family != "power_law")
    lighter = kernels.Gaussian() if kernel.family == "gamma" else kernels.Gamma()
    reach = MAX_WINDOW * events.duration / events.num_scored
    if as_numpy(kernel.cdf([reach])).min() > 1 - 1e-4:
        tails.append(("a lighter tail or a later peak", lighter))
    for name, tail in tails:
        own, mask = _unfitted(model), model.adjacency.mask
        own.kernel, own.adjacency = tail, Dense(mask=None if mask is None else mask.any(-1))
        own.baseline = copy.deepcopy(model.baseline)
        keys = f"kernel={tail.family}" + f" kernel.components={count}" * (tail.components > 1)
        found[name] = Change(own, f"Try {name}", _call(own, "" if _is_steady(own) else None), keys)
    return found


def smooth_alone(model: Hawkes) -> Hawkes:
    """A smooth baseline with no excitation."""
    return unexcited(Hawkes(model.num_types, baseline=baselines.Smooth()).to(model.device))


def levelled(model: Hawkes, events: Events) -> Hawkes:
    """A copy with each type's background at its mean over the windows."""
    own = copy.deepcopy(model)
    own.baseline = baselines.Constant(as_numpy(model.baseline.on(events).mean()))
    return own


def _with_baseline(model: Hawkes, baseline: Any, words: str, call: str, keys: str) -> Change:
    own = _unfitted(model)
    own.baseline = baseline
    return Change(own, words, _call(own, f", th.baselines.{call}"), keys)


def _unfitted(model: Hawkes) -> Hawkes:
    """A fit of the copy starts afresh, and so not from a kernel that has mimicked a trend."""
    own = copy.deepcopy(model)
    for part in quantities(own).values():
        if part.raw.requires_grad or part.is_searched:
            part.is_set = torch.zeros_like(part.is_set)
    return own


def _is_steady(model: Hawkes) -> bool:
    return model.baseline.is_steady


def _call(model: Hawkes, baseline: str | None) -> str:
    kernel, adjacency = model.kernel, model.adjacency
    is_usual = (
        kernel.is_built_in and getattr(kernel, "learn", None) is True and kernel.basis is None
    )
    has_more = kernel.per_pair or kernel.cutoff or model.mark_names or adjacency.mask is not None
    has_more = has_more or model.counting is not None or model.baseline.has_roots
    has_more = has_more or bool(model.link or model.gains())
    if (
        baseline is None
        or has_more
        or not (is_usual and adjacency.is_direct and getattr(kernel, "declared", None))
    ):
        return ""
    size = f"components={kernel.components}" * (kernel.components > 1)
    return f"th.Hawkes({model.num_types}, th.kernels.{type(kernel).__name__}({size}){baseline})"
