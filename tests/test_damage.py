"""A stored file with one bit flipped is refused, or else still holds what was stored."""

import numpy as np
import pytest

import torchhawkes as th
from torchhawkes.runtime.packing import pack, unpack
from torchhawkes.trainers.lightning.checkpoints import read_checkpoint

MODEL = th.Hawkes(2, th.kernels.Gamma(2.0, 3.0), [0.3, 0.4], 0.2)


def refusals(path, read, most=800):
    """The share of flips that are refused. The others must read as the intact file does."""
    intact, data, count = read(), path.read_bytes(), 0
    rng = np.random.default_rng(0)
    for place in (places := rng.permutation(len(data))[:most]):
        changed = bytearray(data)
        changed[place] ^= 1 << rng.integers(8)
        path.write_bytes(changed)
        try:
            found = read()
        except ValueError:
            count += 1
        else:
            assert found == intact
    path.write_bytes(data)
    return count / len(places)


@pytest.mark.parametrize(
    "model", [MODEL, th.nn.SequenceModel(th.nn.GRU(2, 4), th.nn.HawkesHead(4, 2))]
)
def test_models(model, tmp_path):
    model.save(path := tmp_path / "model")
    assert refusals(path, lambda: pack(dict(th.load(path).state_dict()))) > 0.98


def test_a_trainers_state(tmp_path):
    events, path = MODEL.simulate(100), tmp_path / "state"

    def fit():
        return th.fit(th.Hawkes(2), events, th.trainers.Newton(), checkpoint=path).history

    fit()
    assert unpack(path.read_bytes())["version"]
    assert refusals(path, fit, most=60) > 0.9


@pytest.mark.parametrize("name", ["times.npy", "types.npy", "ends.npy", "store.json"])
def test_stores(name, tmp_path):
    th.Store.write(MODEL.simulate(30), folder := tmp_path / "store")
    assert refusals(folder / name, lambda: MODEL(th.Store(folder)).item(), most=150) > 0.9


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchhawkes.trainers.ConvergenceWarning")
def test_lightning(tmp_path):
    trainer, path = th.trainers.Lightning(th.losses.NLL(), max_epochs=1), tmp_path / "last.ckpt"
    th.fit(th.Hawkes(2), MODEL.simulate(50), trainer, checkpoint=path)
    assert refusals(path, lambda: pack(dict(read_checkpoint(path)["state_dict"])), most=300) > 0.5
