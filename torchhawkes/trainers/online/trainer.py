"""The RKHS trainer: NPOLE on events at rest."""

import itertools

from torchhawkes.data import Events
from torchhawkes.models import Hawkes
from torchhawkes.trainers.base import FitResult, Trainer
from torchhawkes.trainers.online.learner import DISTINCT, LOSS, SEEN, Learner
from torchhawkes.trainers.online.settings import Settings

REPORTS = 10  # in an epoch
EVENTS_AT_ONCE = 1 << 18


class RKHS(Settings, Trainer):
    """Learns each pair's response as a smooth function, by online gradient steps (NPOLE).

    The model needs `kernels.RKHS`, and may have `marks.RKHS`, `space.RKHS` or a link. It ends with
    an average of the steps. The result's history is the loss per event before learning from it,
    over each tenth of an epoch. For events that keep coming, see `Stream`.

    Args:
        step: δ, the grid on which the intensity is summed, along with the events' own times. None
            integrates exactly, or with a link takes the kernel's own spacing.
        epochs: Passes over the events.
        positivity: How the functions stay positive: ``"project"`` on the kernel's grid, ``"sdp"``
            for polynomials, or as the ``"square"`` or the ``"exp"`` of a function.
        learning_rate: The steps are this many times Newton's, by a guess at the curvature.
        regularization: ζ, for each step of the grid. None is a weak prior, whatever their number.
        half_life: A time over which the past loses half its weight, for a process that drifts.
        batch: Events between two updates. By default 2% of those remembered, and at least 16.
        schedule: ``(a, b)`` for the paper's plain steps of size 1 / (a k + b), at step k.
        midpoint: Read the intensity in the middle of each step. False reads it at the end, as the
            paper does, which is far less precise.
        progress: Show a progress bar once a fit has taken two seconds.
    """

    def run(self, model: Hawkes, events: Events) -> FitResult:
        from tqdm.auto import tqdm

        learner, events = self.learner(model, events), events.to("cpu")
        events.require_some()
        tallies, count = learner.state["tallies"], events.num_scored
        tallies[DISTINCT], size = count, min(EVENTS_AT_ONCE, -(-count // REPORTS))
        spans = list(
            zip(
                events.first_scored.tolist(),
                events.offsets[1:].tolist(),
                events.ends.tolist(),
                strict=True,
            )
        )
        history, (loss, seen) = [], (0.0, 0.0)
        shown = {"delay": 2, "leave": False, "disable": not self.progress, "unit_scale": True}
        with tqdm(desc="RKHS", total=self.epochs * count, **shown) as bar:
            for _, (sequence, (first, stop, end)) in itertools.product(
                range(self.epochs), enumerate(spans)
            ):
                learner.open(events, sequence)
                for begin in range(first, stop, size):
                    learner.feed(events, begin, min(stop, begin + size))
                    bar.update(min(stop, begin + size) - begin)
                    if tallies[SEEN] - seen >= 0.9 * count / REPORTS:
                        history.append(float((tallies[LOSS] - loss) / (tallies[SEEN] - seen)))
                        loss, seen = tallies[LOSS], tallies[SEEN]
                learner.close(end)
        learner.publish(spans[-1][2])
        passes = "one pass" if self.epochs == 1 else f"{self.epochs} passes"
        return FitResult(model, True, f"Learned from {count:,} events in {passes}.", history)

    def learner(self, model: Hawkes, events: Events) -> Learner:
        """One that starts from the values given. ``events`` settle the sizes that were left out."""
        self.check(model)
        given = bool(model.baseline.quantity.is_set), bool(model.adjacency.quantity.is_set)
        if _has_all_sizes(model):  # so a stream may open with a chunk that no fit would take
            model.check(events)
            model.adopt(events)
        else:
            self.check(model.initialize(events))
        learner = Learner(model, self)
        learner.begin(*given)
        return learner


def _has_all_sizes(model: Hawkes) -> bool:
    sizes = (getattr(model.surface, name, 0) for name in ("low", "high", "reach", "region"))
    return bool(model.kernel.is_set) and all(size is not None for size in sizes)
