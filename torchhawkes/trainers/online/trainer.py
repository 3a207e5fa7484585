"""The RKHS trainer: NPOLE on events at rest."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

from torchhawkes.data import Data, Events, Store
from torchhawkes.models import Hawkes
from torchhawkes.trainers.base import FitResult, Trainer
from torchhawkes.trainers.checkpoint import Saver
from torchhawkes.trainers.online.learner import Learner
from torchhawkes.trainers.online.settings import Settings
from torchhawkes.trainers.online.updates import DISTINCT, LOSS, SEEN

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

    takes = (Events, Store)

    def run(self, model: Hawkes, events: Data) -> FitResult:
        from tqdm.auto import tqdm

        def state() -> dict[str, Any]:
            own = {"learner": learner.state, "history": history, "reported": (loss, seen)}
            return {**own, "place": (epoch, *run.place)}

        learner = self.learner(model, events)
        events.require_some()
        saver, count = Saver.of(self, model, events), events.num_scored
        found, size = saver.found, min(EVENTS_AT_ONCE, -(-count // REPORTS))
        history, (loss, seen) = found.get("history", []), found.get("reported", (0.0, 0.0))
        if found:
            learner.restore(found["learner"])
        tallies, done = learner.state["tallies"], tuple(found.get("place", (0, 0, -1)))
        tallies[DISTINCT] = count
        store = (events if isinstance(events, Store) else Store.of(events)).to("cpu")
        shown = {"delay": 2, "leave": False, "disable": not self.progress, "unit_scale": True}
        with tqdm(desc="RKHS", total=self.epochs * count, initial=tallies[SEEN], **shown) as bar:
            for epoch, number in itertools.product(range(self.epochs), range(store.num_pieces)):
                if (epoch, number) < done[:2]:
                    continue
                for run in _runs(store, number, learner.lags[-1], size):
                    if (epoch, *run.place) <= done:
                        continue
                    if run.opens:
                        learner.open(run.events, run.sequence)
                    if run.begin < run.stop:
                        learner.feed(run.events, run.begin, run.stop)
                        bar.update(run.stop - run.begin)
                        if tallies[SEEN] - seen >= 0.9 * count / REPORTS:
                            history.append(float((tallies[LOSS] - loss) / (tallies[SEEN] - seen)))
                            loss, seen = tallies[LOSS], tallies[SEEN]
                    if run.end is not None:
                        learner.close(run.end)
                    saver.offer(state)
        learner.publish(store.piece(store.num_pieces - 1, 0.0).ends[-1].item())
        passes = "one pass" if self.epochs == 1 else f"{self.epochs} passes"
        return FitResult(model, True, f"Learned from {count:,} events in {passes}.", history)

    def learner(self, model: Hawkes, events: Data) -> Learner:
        """One that starts from the values given. ``events`` settle the sizes that were left out."""
        self.check(model)
        given = bool(model.baseline.quantity.is_set), bool(model.adjacency.quantity.is_set)
        if _has_all_sizes(model):  # so a stream may open with a chunk that no fit would take
            model.check_data(events)
            model.adopt(events)
        else:
            self.check(model.initialize(events))
        learner = Learner(model, self)
        learner.begin(*given)
        return learner


class _Run(NamedTuple):
    """Events of one sequence to learn from in one call, and its end if that follows them."""

    place: tuple[int, int]
    events: Events
    sequence: int
    opens: bool
    begin: int
    stop: int
    end: float | None


def _runs(store: Store, number: int, reach: float, size: int) -> Iterator[_Run]:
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
            yield _Run((number, next(count)), events, sequence, opens, begin, last, until)


def _has_all_sizes(model: Hawkes) -> bool:
    sizes = (getattr(model.surface, name, 0) for name in ("low", "high", "reach", "region"))
    return bool(model.kernel.is_set) and all(size is not None for size in sizes)
