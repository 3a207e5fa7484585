"""The RKHS trainer: NPOLE on events at rest."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

from torchhawkes.data import Data, Events, Store
from torchhawkes.losses import NLL
from torchhawkes.models import Hawkes
from torchhawkes.models.starts.unseen import silenced, unseen_types
from torchhawkes.trainers.base import Trainer
from torchhawkes.trainers.capabilities import Feature
from torchhawkes.trainers.online.learner import Learner
from torchhawkes.trainers.online.settings import Settings
from torchhawkes.trainers.online.updates import DISTINCT, LOSS, SEEN
from torchhawkes.trainers.running import Run, Stop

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

    References:
        Yang, Etesami, He and Kiyavash (2018), *Nonparametric Hawkes processes: online estimation
        and generalization bounds*.

    Example:
        >>> events = th.Hawkes(1, baseline=1.0, adjacency=0.5).simulate(5000)
        >>> model = th.Hawkes(1, th.kernels.RKHS(window=6.0))
        >>> round(th.fit(model, events, th.trainers.RKHS(epochs=5)).model.spectral_radius(), 1)
        0.5
    """

    gains_from_gpu = True
    takes = (Events, Store)
    serves, losses, rank = Feature.LINK | Feature.SURFACE, (NLL,), 1
    needs = default_for = Feature.HATS

    @classmethod
    def by_default(cls) -> "RKHS":
        return cls(epochs=20)

    def check(self, model: Hawkes) -> None:
        super().check(model)
        self.check_kernel(model)

    def iterate(self, model: Hawkes, events: Data, run: Run) -> Stop:
        with silenced(model.adjacency, unseen_types(events)):
            return self._learn(model, events, run)

    def _learn(self, model: Hawkes, events: Data, run: Run) -> Stop:
        def state() -> dict[str, Any]:
            return {
                "learner": learner.state,
                "reported": (loss, seen),
                "place": (epoch, *own.place),
            }

        learner = self.learner(model, events)
        events.require_some()
        found, count = run.resume(), events.num_scored
        size = min(EVENTS_AT_ONCE, -(-count // REPORTS))
        loss, seen = found.get("reported", (0, 0))
        if found:
            learner.restore(found["learner"])
        tallies, done = learner.state["tallies"], tuple(found.get("place", (0, 0, -1)))
        tallies[DISTINCT], run.bar.total, run.bar.n = count, self.epochs * REPORTS, len(run.history)
        store = Store.of(events).to("cpu")
        for epoch, number in itertools.product(range(self.epochs), range(store.num_pieces)):
            if (epoch, number) < done[:2]:
                continue
            for own in _stretches(store, number, learner.lags[-1], size):
                if (epoch, *own.place) <= done:
                    continue
                if own.opens:
                    learner.open(own.events, own.sequence)
                if own.begin < own.stop:
                    learner.feed(own.events, own.begin, own.stop)
                    run.bar.update(0)  # which shows the time that has passed
                    if tallies[SEEN] - seen >= 0.9 * count / REPORTS:
                        run.record(float((tallies[LOSS] - loss) / (tallies[SEEN] - seen)))
                        loss, seen = tallies[LOSS], tallies[SEEN]
                if own.end is not None:
                    learner.close(own.end)
                run.offer(state)
        learner.publish(store.piece(store.num_pieces - 1, 0.0).ends[-1].item())
        run.passes = self.epochs
        passes = "one pass" if self.epochs == 1 else f"{self.epochs} passes"
        return Stop(True, f"Learned from {count:,} events in {passes}.")

    def learner(self, model: Hawkes, events: Data) -> Learner:
        """One that starts from the values given. ``events`` settle the sizes that were left out."""
        given = bool(model.baseline.quantity.is_set), bool(model.adjacency.quantity.is_set)
        if _has_all_sizes(model):  # so a stream may open with a chunk that no fit would take
            model.check_data(events)
            model.adopt(events)
        else:
            self.check_kernel(model.initialize(events))
        learner = Learner(model, self)
        learner.begin(*given)
        return learner


class _Stretch(NamedTuple):
    """Events of one sequence to learn from in one call, and its end if that follows them."""

    place: tuple[int, int]
    events: Events
    sequence: int
    opens: bool
    begin: int
    stop: int
    end: float | None


def _stretches(store: Store, number: int, reach: float, size: int) -> Iterator[_Stretch]:
    events, count = store.piece(number, reach), itertools.count()
    firsts, stops, ends = (
        x.tolist() for x in (events.first_scored, events.offsets[1:], events.ends)
    )
    ends_here = number == store.num_pieces - 1 or not store.continues(number + 1)
    for sequence, (first, stop, end) in enumerate(zip(firsts, stops, ends, strict=True)):
        is_new = sequence > 0 or number == 0 or not store.continues(number)
        closes = sequence < len(ends) - 1 or ends_here
        for begin in range(first, max(stop, first + 1), size):
            last, opens = min(stop, begin + size), is_new and begin == first
            until = end if closes and last == stop else None
            yield _Stretch((number, next(count)), events, sequence, opens, begin, last, until)


def _has_all_sizes(model: Hawkes) -> bool:
    sizes = (getattr(model.surface, name, 0) for name in ("low", "high", "reach", "region"))
    return bool(model.kernel.is_set) and all(size is not None for size in sizes)
