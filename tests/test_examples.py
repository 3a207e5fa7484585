import runpy
from pathlib import Path

import polars as pl
import pytest
import torch
from matplotlib import pyplot

import torchhawkes as th

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


def written(events):
    th.write_table(th.event_table(events), "events.csv")
    return "events.csv"


def run(name, *arguments):
    with torch.random.fork_rng():
        script = Path(__file__).parents[1] / "examples" / f"{name}.py"
        return runpy.run_path(str(script))["main"](*arguments)


def test_the_head_on_a_hugging_face_transformer_comes_near_the_truth():
    pytest.importorskip("transformers")
    scores = run("hugging_face")
    assert scores["untrained"] + 0.1 < scores["trained"]
    assert -0.06 < scores["trained"] - scores["the truth"] < 0.02  # a leak would pass the truth


@pytest.mark.filterwarnings("ignore:The .* sequences have")
def test_that_example_takes_a_file(tmp_path):
    pytest.importorskip("transformers")
    events = th.Hawkes(2, baseline=0.5, adjacency=0.2).simulate(10, sequences=20)
    th.write_table(th.event_table(events), tmp_path / "events.csv")
    assert -3 < run("hugging_face", str(tmp_path / "events.csv"), 1)["trained"] < 0


def test_the_head_beside_a_second_loss_learns_both():
    scores = run("second_loss")
    assert scores["log-likelihood per event"] > scores["that of a steady rate"] + 0.08
    assert scores["share of labels right"] > 0.7  # guessing gives 0.5, with an error of 0.025


@pytest.mark.parametrize(
    ("name", "truths"),
    [  # each value with how far from it the example may end
        ("aftershocks", {"p": (1.2, 0.15), "alpha": (1.8, 0.15)}),
        ("order_book", {"a spread of one tick": (0.35, 0.05), "a wider spread": (0.8, 0.05)}),
        ("cascade", {"branching ratio": (0.8, 0.04), "predicted": (10_000, 1500)}),
        ("epidemic", {"estimate": (0.8, 0.15)}),
        ("communities", {"communities": (3, 0), "agreement": (1, 0.1)}),
        ("on_a_gpu", {"delay": (2, 0.05), "branching ratio": (0.456, 0.03)}),
        ("spikes", {"excitatory": (3, 0), "inhibitory": (1, 0)}),
        ("trend", {"steady": (1, 0.3), "drifting": (0, 0.1)}),
    ],
)
def test_a_worked_example_finds_its_truth(name, truths):
    found = run(name)
    for key, (truth, error) in truths.items():
        assert found[key] == pytest.approx(truth, abs=error)
    assert Path(f"{name}.png").stat().st_size > 5000


def test_a_model_of_ones_own_learns():
    scores = run("own_model")
    assert scores["after"] > scores["before"] + 0.5


def test_the_sweep_finds_the_heavy_tail():
    scores = run("sweep")
    assert min(scores, key=scores.get) == "power_law"


class TestWithAFile:
    """Each file has another truth than the example's own simulation."""

    PLAIN = th.Hawkes(2, th.kernels.Gaussian(1.0, 0.2), 0.5, 0.3)

    def test_aftershocks(self, real_data):
        assert 0.9 < run("aftershocks", str(real_data / "ridgecrest.csv"), "3.5")["p"] < 2

    def test_epidemic(self, real_data):
        now = run("epidemic", str(real_data / "flu_1918.csv"), "2.6", "1.5")
        assert now["low"] < now["estimate"] < now["high"]

    def test_order_book(self):
        events = th.Hawkes(2, th.kernels.Exponential(20.0), 1.0, 0.1).simulate(end=2000)
        spreads = torch.randint(1, 3, (len(events),), generator=torch.Generator().manual_seed(0))
        sides, asks = 2 * events.types - 1, 1_000_000 + 100 * spreads
        prices = asks.where(sides < 0, 1_000_000)
        tables = {
            "message": [events.times + 34_200, 1, torch.arange(len(events)), 50, prices, sides],
            "orderbook": [asks, 50 + torch.arange(len(events)), 1_000_000, 50],
        }
        for kind, columns in tables.items():
            full = [torch.as_tensor(own).expand(len(events)).numpy() for own in columns]
            pl.DataFrame(full).write_csv(f"X_34200000_36200000_{kind}_1.csv", include_header=False)
        radii = run("order_book", "X_34200000_36200000_message_1.csv")
        assert list(radii.values()) == pytest.approx([0.2, 0.2], abs=0.06)

    def test_cascade(self):
        truth = th.Hawkes(1, th.kernels.Exponential(0.1), th.baselines.Zero(), 0.5)
        found = run("cascade", written(truth.simulate(end=30, sequences=1000)), "30")
        assert found["branching ratio"] == pytest.approx(0.5, abs=0.07)

    def test_communities(self):
        weights = torch.block_diag(*[torch.full((6, 6), 0.1)] * 2)
        events = th.Hawkes(12, baseline=0.05, adjacency=weights).simulate(end=4000)
        assert run("communities", written(events))["communities"] == 2

    @pytest.mark.filterwarnings("ignore:The .* sequences have")
    def test_own_model(self):
        events = self.PLAIN.simulate(end=20, sequences=100)
        truth = -th.losses.NLL()(self.PLAIN, events).item()
        assert run("own_model", written(events), 10)["after"] == pytest.approx(truth, abs=0.15)

    def test_on_a_gpu(self):
        found = run("on_a_gpu", written(self.PLAIN.simulate(end=10_000)))
        assert found["delay"] == pytest.approx(1, abs=0.05)

    def test_sweep(self):
        scores = run("sweep", written(self.PLAIN.simulate(end=2000)))
        assert min(scores, key=scores.get) in ("gaussian", "gamma")

    def test_trend(self):
        found = run("trend", written(th.Hawkes(1, baseline=0.5, adjacency=0.5).simulate(end=4000)))
        assert list(found.values()) == pytest.approx([0.5, 0.5], abs=0.08)
