import csv

import numpy as np
import pytest
import torch

import torchhawkes as th
from tests.examples import awkward_events, random_model
from torchhawkes.analysis.inference import ancestry


@pytest.mark.parametrize("kernel", ["exponential", "gaussian-pairs", "power"])
def test_parents_against_all_pairs(kernel, monkeypatch):
    monkeypatch.setattr(ancestry, "EVENTS_AT_ONCE", 16)
    model, events = random_model(kernel, impact="power"), awkward_events()
    found, ids = th.parents(model, events, top=3), events.sequence_ids
    with torch.no_grad():
        for n in range(len(events)):
            table = model.triggering(events.times[n] - events.times)[:, events.types[n]]
            terms = table[range(len(events)), events.types] * (ids == ids[n])
            terms = terms * model.impact(events.marks["size"])
            total = model.baseline.rate[events.types[n]] + terms.sum()
            best = (terms / total).topk(3).values
            assert found.probabilities[n].tolist() == pytest.approx(best.tolist(), abs=2e-9)
            chosen = terms[found.indices[n]] / total * (found.indices[n] >= 0)
            assert chosen.tolist() == pytest.approx(best.tolist(), abs=2e-9)
            assert found.background[n] == pytest.approx(1 - terms.sum() / total)
    assert torch.equal(
        th.parents(model, events, 3, of=[9, 2]).probabilities, found.probabilities[[9, 2]]
    )


def test_parents_are_calibrated_with_space():
    model = th.Hawkes(1, None, 0.5, 0.6, space=th.space.Gaussian(scale=1.0, region=(0, 9, 0, 9)))
    events, true = model.simulate(3000, return_parents=True)
    background, indices, chances = th.parents(model, events)
    for hits, stated in (
        (true < 0, background),
        ((indices[:, 0] == true) & (true >= 0), chances[:, 0]),
    ):
        assert abs(hits.sum() - stated.sum()) < 4 * (stated * (1 - stated)).sum().sqrt()
    assert torch.equal(background, th.background_probabilities(model, events))
    with pytest.raises(ValueError, match="no parents"):
        th.parents(th.Hawkes(1, link="relu"), events)


def test_the_edge_list_has_names_and_keeps_them_text(tmp_path):
    model = th.Hawkes(3, adjacency=[[0, 0.1, 0], [0.5, 0, 0], [0.2, 0, 0]])
    model.type_names = ["=1+1", "a,b", "<c>"]
    assert th.edge_list(model).rows() == [
        ("=1+1", "a,b", 0.5),
        ("=1+1", "<c>", 0.2),
        ("a,b", "=1+1", 0.1),
    ]
    assert th.edge_list(model, top=1)["weight"].to_list() == [0.5, 0.1]
    th.write_table(th.edge_list(model, least=0.3), tmp_path / "edges.csv")
    rows = list(csv.reader((tmp_path / "edges.csv").read_text().splitlines()))
    assert rows == [["source", "target", "weight"], ["'=1+1", "a,b", "0.5"]]


def test_the_measures_by_their_definitions():
    information = 0.5 * np.log(4 / 3) + 0.25 * np.log(2 / 3) + 0.25 * np.log(2)
    entropies = np.log(2) - 0.75 * np.log(0.75) - 0.25 * np.log(0.25)
    assert th.metrics.nmi([0, 0, 1, 1], list("aaab")) == pytest.approx(2 * information / entropies)
    first, second = np.random.default_rng(0).integers(5, size=(2, 30))
    signs = np.sign(first[:, None] - first) * np.sign(second[:, None] - second)
    assert th.metrics.rank_correlation(first, second) == pytest.approx(signs.sum() / (30 * 29))
    models = (th.Hawkes(2, adjacency=a) for a in ([[0.3, 1], [0.1, 0.1]], [[0.2, 0], [0.1, 0.4]]))
    assert th.metrics.relative_error(*models) == pytest.approx((0.5 + 0 + 0.75) / 3)
