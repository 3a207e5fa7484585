"""The LightningModule for sequence models, under a plain ``lightning.Trainer``."""

from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.testing import assert_close

import torchhawkes as th
from torchhawkes.trainers.lightning.building import build_trainer, quiet_lightning
from torchhawkes.trainers.lightning.fitted import FitModule
from torchhawkes.trainers.lightning.module import HawkesModule
from torchhawkes.trainers.lightning.neural import SequenceDataModule, SequenceModule
from torchhawkes.trainers.lightning.sequence_data import Shares

STORED = Path(__file__).parents[1] / "stored"
TRUTH = th.Hawkes(2, baseline=0.5, adjacency=0.2)
TRAIN, DEV = (TRUTH.simulate(10, seed, sequences=size) for seed, size in enumerate((8, 3)))


@pytest.fixture(autouse=True)
def _quietly():
    with quiet_lightning():
        yield


def built(kind=th.nn.StateSpace, **options):
    torch.manual_seed(0)
    return SequenceModule(th.nn.SequenceModel(kind(2, 4), th.nn.HawkesHead(4, 2)), **options)


def trainer(**options):
    return build_trainer({"enable_progress_bar": False, **options}, torch.device("cpu"))


@pytest.mark.parametrize("kind", [th.nn.StateSpace, th.nn.Transformer])
def test_a_checkpoint_gives_the_weights_that_were_scored(kind, tmp_path):
    module, data = (
        built(kind, next_events=3, samples=5),
        SequenceDataModule(TRAIN, DEV, batch_size=2),
    )
    keep = ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
    trainer(max_epochs=3, callbacks=[keep]).fit(module, data)
    loaded = SequenceModule.load_from_checkpoint(path := tmp_path / "epoch=1.ckpt")
    score = pytest.approx(module.history[1], rel=1e-5)
    assert loaded.model.evaluate(DEV)["log_likelihood_per_event"] == score
    (found,) = trainer().validate(built(kind), data, ckpt_path=path, verbose=False)
    assert found["dev_log_likelihood"] == score
    loader = torch.utils.data.DataLoader(th.nn.Sequences(DEV), 2, collate_fn=th.nn.collate)
    drawn = trainer().predict(loaded, data)
    assert [own.times.shape for own in drawn] == [(2, 5, 3), (1, 5, 3)]
    assert_close(trainer().predict(loaded, loader), drawn)
    with pytest.raises(ValueError, match="belongs to a SequenceModule"):
        HawkesModule.load_from_checkpoint(path)


@pytest.mark.parametrize("options", [{"val_check_interval": 0.25}, {"check_val_every_n_epoch": 2}])
def test_patience_counts_epochs(options):
    module = built(learning_rate=1e-30, weight_decay=0, patience=4)
    (own := trainer(**options)).fit(module, SequenceDataModule(TRAIN, DEV, batch_size=2))
    assert own.global_step == 4 * (module.best_epoch + 4)


@pytest.mark.parametrize("ranks", [2, 5])
def test_the_ranks_score_each_sequence_once(ranks):
    model, shares = built().model, [Shares(DEV, 1, rank, ranks) for rank in range(ranks)]
    assert len({len(own) for own in shares}) == 1
    total = sum(model.log_likelihood(batch.events) for own in shares for batch in own)
    assert total == pytest.approx(model.log_likelihood(DEV).item())


@pytest.mark.parametrize("precision", ["bf16-true", "16-true"])
def test_a_precision_that_would_round_the_times_is_refused(precision):
    module, data = built(), SequenceDataModule(TRAIN, DEV)
    with pytest.raises(ValueError, match="would round the events' times"):
        trainer(precision=precision).fit(module, data)
    trainer(precision="bf16-mixed", max_epochs=1).fit(module, data)
    assert module.history[0] == pytest.approx(
        module.model.evaluate(DEV)["log_likelihood_per_event"], abs=0.02
    )


def test_a_stream_too_long_to_read_whole_is_refused_at_once():
    data = SequenceDataModule(th.Events(torch.arange(100_001), num_types=2))
    with pytest.raises(ValueError, match="cannot read a sequence in chunks"):
        trainer().fit(built(th.nn.Transformer), data)


def test_no_class_that_a_checkpoint_names_is_called(tmp_path):
    checkpoint = torch.load(STORED / "checkpoint-v3-sequence.ckpt")
    checkpoint["hyper_parameters"] = {"_instantiator": "sys.exit"}
    torch.save(checkpoint, tmp_path / "odd.ckpt")
    assert SequenceModule.load_from_checkpoint(tmp_path / "odd.ckpt").patience == 7


def test_the_stored_files_of_version_3_open():
    events = th.Events([0.5, 1.0, 2.5, 2.9], [0, 1, 0, 1], end=3)
    scores = [
        SequenceModule.load_from_checkpoint(STORED / "checkpoint-v3-sequence.ckpt").model,
        th.load(STORED / "sequence-v3.safetensors"),
        HawkesModule.load_from_checkpoint(STORED / "checkpoint-v3.ckpt").model,
        FitModule.load_from_checkpoint(STORED / "checkpoint-v3-fit.ckpt").model,
    ]
    found = [own.log_likelihood(events).item() for own in scores]
    assert found == pytest.approx([-5.9409, -5.9409, -6.40948, -6.58672], abs=1e-4)
