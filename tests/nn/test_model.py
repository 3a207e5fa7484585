import functools
from pathlib import Path

import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import torchhawkes as th
from torchhawkes.trainers.lightning.building import build_trainer, quiet_lightning
from torchhawkes.trainers.lightning.neural import SequenceDataModule, SequenceModule

TRUTH = th.Hawkes(2, th.kernels.Gamma(6.0, 10.0), [0.3, 0.05], [[0, 0.3], [0.9, 0]])
EVENTS = TRUTH.simulate(12, sequences=8)
RECURRENT = [th.nn.GRU, functools.partial(th.nn.GRU, residual=True), th.nn.StateSpace]
ENCODERS = [*RECURRENT, th.nn.Transformer]


def build(kind):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return th.nn.SequenceModel(kind(2, 8, dropout=0.0), th.nn.HawkesHead(8, 2, delays=3))


@pytest.mark.parametrize("kind", ENCODERS)
@pytest.mark.parametrize("training", [True, False])
def test_the_encoders_are_causal_and_ignore_the_padding(kind, training):
    encoder, (times, types, mask, _) = build(kind).encoder.train(training), th.nn.collate(EVENTS)
    with torch.set_grad_enabled(training):
        hidden = encoder(times, types, mask)
        later = (times + 1).where(mask, torch.nan), (1 - types).where(mask, -1)
        mixed = [
            torch.cat([a[:, :3], b[:, 3:]], 1) for a, b in zip((times, types), later, strict=True)
        ]
        changed = encoder(*mixed, mask)
        assert encoder(times[:, :0], types[:, :0], mask[:, :0]).shape == (8, 0, 8)
    assert_close(changed[:, :3], hidden[:, :3])
    assert changed.isfinite().all()
    assert not torch.allclose(changed[mask], hidden[mask])


@pytest.mark.parametrize("kind", RECURRENT)
def test_an_encoder_resumes_where_it_left_off(kind):
    encoder, (times, types, mask, _) = build(kind).encoder, th.nn.collate(EVENTS.select([0]))
    first, memory = encoder.resume(None, times[:, :2], types[:, :2])
    second = encoder.resume(memory, times[:, 2:], types[:, 2:])[0]
    assert_close(torch.cat([first, second], 1), encoder(times, types, mask))


def test_simulated_sequences_follow_the_model():
    model = build(th.nn.GRU)
    events = model.simulate(4, sequences=600)
    times, types, mask, _ = th.nn.collate(events)
    at = torch.linspace(0, 4, 401)[1:] - 0.005
    with torch.no_grad():
        expected = (
            model.head.intensity(model.encoder(times, types, mask), times, at, mask).sum((0, 1))
            / 100
        )
    assert ((events.counts - expected).abs() < 4 * expected.sqrt()).all()
    assert (
        stats.binomtest(
            int((~mask[:, 0]).sum()), 600, model.head.first_event().survival([4]).item()
        ).pvalue
        > 0.001
    )
    assert model.training
    with pytest.raises(ValueError, match="max_length=3"):
        model.simulate(100, max_length=3)


@pytest.mark.parametrize("kind", ENCODERS)
def test_save_and_load(kind, tmp_path):
    model, state = build(kind), torch.get_rng_state()
    model.save(tmp_path / "model")
    assert th.load(tmp_path / "model").evaluate(EVENTS) == model.evaluate(EVENTS)
    assert torch.equal(state, torch.get_rng_state())


def test_an_encoder_of_your_own_must_be_given(tmp_path):
    class Own(th.nn.GRU):
        pass

    build(Own).save(tmp_path / "model")
    with pytest.raises(ValueError, match="pass it as modules"):
        th.load(tmp_path / "model")
    with pytest.raises(ValueError, match="built differently"):
        th.load(tmp_path / "model", Own(2, 9))
    assert th.load(tmp_path / "model", Own(2, 8)).evaluate(EVENTS) == build(Own).evaluate(EVENTS)


def test_format_version_1_opens():
    model = th.load(Path(__file__).parents[1] / "stored/sequence-v1.safetensors")
    batch = th.nn.collate(th.Events([0.5, 1.0, 2.5], [0, 1, 0], end=3))
    assert model.log_likelihood(batch).item() == pytest.approx(-6.336648, abs=1e-5)


def test_format_version_2_opens():
    model = th.load(Path(__file__).parents[1] / "stored/sequence-v2.safetensors")
    named = {"marks": {"size": [1.0, 2.0, 0.5, 3.0]}, "type_names": ["buy", "sell"]}
    events = th.Events([0.5, 1.0, 2.5, 2.9], [0, 1, 0, 1], end=3, **named)
    assert model.log_likelihood(events).item() == pytest.approx(-22.75771, abs=1e-4)


def test_collate_counts_from_each_start_and_refuses_history():
    events = th.Events([11, 12, 25], start=[10, 20], end=[14, 26], sequences=[0, 0, 1])
    times, _, mask, end = th.nn.collate(events)
    assert (times[mask].tolist(), end.tolist()) == ([1, 2, 5], [4, 6])
    with pytest.raises(ValueError, match="1 events lie before"):
        th.nn.collate(events.window(11.5, 30))


@pytest.mark.slow
def test_training_beats_every_exponential_model_and_keeps_the_best_epoch():
    train, dev = TRUTH.simulate(12, 1, sequences=600), TRUTH.simulate(12, 2, sequences=200)
    module = SequenceModule(build(th.nn.GRU), learning_rate=0.03, averaging=1, patience=3)
    with quiet_lightning():
        trainer = build_trainer(
            {"max_epochs": 15, "enable_progress_bar": False}, torch.device("cpu")
        )
        trainer.fit(module, datamodule=SequenceDataModule(train, dev))
    score = module.model.evaluate(dev)["log_likelihood_per_event"]
    assert score == pytest.approx(max(module.history), abs=1e-5)
    plain, best = (
        -th.losses.NLL()(m, dev).item() for m in (th.fit(th.Hawkes(2), train).model, TRUTH)
    )
    assert plain < score < best + 0.02
