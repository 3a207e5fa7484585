"""Long sequences in chunks, continuations, and parents."""

import math

import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import torchhawkes as th
from tests.examples import awkward_events
from torchhawkes.nn.sequence import passes

TRUTH = th.Hawkes(2, None, 0.4, 0.25, th.marks.Exponential("size", 1.0, 0.2, rate=3.0))
HEADS = {
    "plain": {},
    "bins": {"bins": 8, "marks": 1},
    "factored": {"factored": True},
    "rounded": {"resolution": 0.5},
}
pytestmark = pytest.mark.filterwarnings("ignore::torchhawkes.nn.RoundingWarning")


def build(kind=th.nn.StateSpace, head="plain", skip_first=False):
    torch.manual_seed(0)
    marks = ["size"] * HEADS[head].get("marks", 0)
    encoder = kind(2, 8, dropout=0.0, inputs=len(marks))
    own = th.nn.HawkesHead(8, 2, delays=3, **HEADS[head])
    with torch.no_grad():
        own.linear.weight.mul_(10)  # so that the hidden states matter
    return th.nn.SequenceModel(encoder, own, skip_first, marks=marks).double()


def events_for(head):
    events = awkward_events(2)
    return events.replace(times=(2 * events.times).round() / 2) if head == "rounded" else events


@pytest.mark.parametrize("kind", [th.nn.GRU, th.nn.StateSpace])
@pytest.mark.parametrize("head", HEADS)
@pytest.mark.parametrize("skip_first", [False, True])
def test_chunks_change_no_answer(kind, head, skip_first, monkeypatch):
    model, events = build(kind, head, skip_first), events_for(head)

    def answers():
        found = [
            model.log_likelihood(events, "none"),
            model.evaluate(events),
            *th.parents(model, events),
        ]
        found.append(model.intensity(events, [-1, 0, 1, 2.5, 4.1, 10, 12], sequence=2))
        found.append(model.continuations(events.select([0, 2, 4]), 3, 4).times)
        return found if head == "rounded" else [*found, *model.integrals(events)]

    whole = answers()
    monkeypatch.setattr(passes, "CHUNK", 3)
    assert_close(answers(), whole)


@pytest.mark.parametrize("head", HEADS)
@pytest.mark.parametrize("skip_first", [False, True])
def test_a_stream_of_one_span_has_the_loss_of_the_whole(head, skip_first):
    model, events = build(head=head, skip_first=skip_first), events_for(head).select([0])
    stream = th.nn.Stream(events, 5, batch_size=1, marks=model.mark_names)
    losses = torch.stack([chunk.loss(model) for chunk in stream])
    assert len(losses) == len(stream) == 7
    assert_close(-losses.mean() * len(events), model.log_likelihood(events))


@pytest.mark.parametrize(("batch_size", "ranks"), [(1, 1), (4, 1), (2, 3), (50, 2), (1, 40)])
def test_a_stream_scores_each_event_and_each_moment_once(batch_size, ranks):
    """Under a steady rate, the likelihood needs no memory."""
    model, parts = build(), [TRUTH.simulate(end, end) for end in (60, 1, 9)]
    events = th.Events.concat([*parts, parts[0].keep(parts[0].times < 0)])
    with torch.no_grad():
        model.head.linear.weight.zero_()
        model.head.linear.bias.fill_(-50)[:2] = model.head.first_rate
    streams = [th.nn.Stream(events, 4, batch_size, rank=n, ranks=ranks) for n in range(ranks)]
    losses = torch.tensor([[own.loss(model).item() for own in stream] for stream in streams])
    rate = math.log(1.5)
    expected = 2 * rate * events.duration - len(events) * math.log(rate)
    assert losses.mean() * len(events) == pytest.approx(expected, rel=1e-5)


def test_an_encoder_that_cannot_resume_is_told_so():
    with pytest.raises(ValueError, match="Transformer cannot read a sequence in chunks"):
        next(iter(th.nn.Stream(TRUTH.simulate(20)))).loss(build(th.nn.Transformer))
    with pytest.raises(ValueError, match="Attention over 1000000 events"):
        build(th.nn.Transformer).evaluate(th.Events(torch.arange(1e6), num_types=2))


@pytest.mark.parametrize("kind", [th.nn.GRU, th.nn.StateSpace, th.nn.Transformer])
def test_continuations_follow_the_model_for_each_history(kind):
    """Each history, with its draws behind it, must have residuals that are Exp(1)."""
    model, events = build(kind, "bins"), awkward_events(2, size=6)
    drawn = model.continuations(events, next_events=4, samples=300)
    assert (drawn.times[..., 0] >= events.ends[:, None]).all()
    for n in range(events.num_sequences):
        past = events.select([n])
        whole = th.Events.concat(
            th.Events(
                torch.cat([past.times, times]),
                torch.cat([past.types, types]),
                start=past.start if not len(past) else min(past.start, past.times[0]),
                num_types=2,
                marks={"size": torch.cat([past.marks["size"], marks[:, 0]])},
            )
            for times, types, marks in zip(*(own[n] for own in drawn[:3]), strict=True)
        )
        later = whole.window(math.nextafter(past.end, math.inf), math.inf)
        assert stats.kstest(model.expected_counts(later).sum(1), stats.gamma(4).cdf).pvalue > 1e-3
    assert_close(drawn.times, model.continuations(events, 4, 300).times)
    assert_close(drawn.type_probabilities()[..., 1], drawn.types.double().mean(1))


@pytest.mark.parametrize("head", HEADS)
def test_the_parents_shares_add_up_to_the_intensity(head):
    model, events = build(head=head), events_for(head)
    found = th.parents(model, events, top=40)
    assert_close(found.background + found.probabilities.sum(1), torch.ones(len(events)).double())
    has_parent = found.indices[:, 0] >= 0
    assert (events.sequence_ids[found.indices[:, 0]] == events.sequence_ids)[has_parent].all()
    if head in ("plain", "bins"):
        own = events.select([2])
        rates = model.intensity(own, own.times).gather(1, own.types[:, None])[1:, 0]
        assert_close(model.lineage(own).total[1:], rates)


def test_a_head_that_is_a_hawkes_process_has_its_parents():
    truth, events = th.Hawkes(2, th.kernels.Exponential(2.0), 0.5, 0.3), awkward_events(2)
    model = th.nn.SequenceModel(th.nn.GRU(2, 8), th.nn.HawkesHead(8, 2, 1, delays=0)).double()
    with torch.no_grad():
        model.head.linear.weight.zero_()
        outputs = torch.tensor([0.5, 0.5, 0.3, 0.3]).double().expm1().log()
        model.head.linear.bias.copy_(torch.cat([outputs, torch.tensor([math.log(2)])]))
    found, expected = (th.parents(own, events, top=2) for own in (model, truth))
    assert_close(found.background, expected.background)
    assert_close(found.probabilities, expected.probabilities)
