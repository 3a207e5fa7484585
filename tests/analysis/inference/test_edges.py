import numpy as np
import pytest
import torch
from scipy import stats

import torchhawkes as th
from benchmarks import trust
from torchhawkes.kernels import Exponential

CHAIN = th.Hawkes(3, None, 0.4, [[0, 0, 0], [0.6, 0, 0], [0, 0.6, 0]])


def test_a_networks_edges_are_found_with_few_false_ones():
    false, missed = [], []
    for seed in range(5):
        weights, events = trust.network(seed)
        found = th.edge_tests(th.Hawkes(20), events).discoveries(0.05)
        false.append((found & (weights == 0)).sum() / found.sum())
        missed += (~found[weights > 0.08]).tolist()
    assert np.mean(false) < 0.08
    assert np.mean(missed) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "components", "least"),
    [(CHAIN, 1, 0.02), (CHAIN, 2, 0), (th.Hawkes(2, None, 0.5, 0.0), 1, 0)],
)
def test_absent_edges_have_valid_pvalues(truth, components, least):
    absent, model = (
        truth.branching_matrix() == 0,
        th.Hawkes(truth.num_types, Exponential(components=components)),
    )
    pvalues = torch.cat(
        [th.edge_tests(model, truth.simulate(1000, seed)).pvalues[absent] for seed in range(60)]
    )
    assert least <= (pvalues < 0.05).double().mean() < 0.075


def test_the_pvalue_is_near_that_of_the_likelihood_ratio():
    events, kernel = th.Hawkes(1, None, 1.0, 0.03).simulate(8000), Exponential(1.0, learn=False)
    model = th.fit(th.Hawkes(1, kernel), events, th.trainers.Newton()).model
    gain = model(events) - th.Hawkes(1, None, len(events) / 8000, 0.0)(events)
    z = stats.norm.isf(th.edge_tests(model, events).pvalues.item())
    assert z == pytest.approx((2 * gain.item()) ** 0.5, rel=0.05)


def test_masks_sparse_networks_and_inhibition():
    events, mask = CHAIN.simulate(1000), torch.ones(3, 3).tril().bool()
    masked, sparse = (
        th.edge_tests(th.Hawkes(3, adjacency=own), events)
        for own in (th.adjacency.Dense(mask=mask), th.adjacency.Sparse(mask.nonzero().flip(0)))
    )
    assert torch.equal(masked.is_tested, mask)
    assert torch.equal(masked.discoveries(0.01), CHAIN.branching_matrix() > 0)
    torch.testing.assert_close(sparse.pvalues, masked.pvalues, atol=1e-3, rtol=0)
    events = th.Hawkes(2, None, 1.0, [[0, 0], [-0.4, 0]], link="relu").simulate(500)
    found = th.edge_tests(th.Hawkes(2, link="relu"), events).discoveries(0.01)
    assert found.tolist() == [[False, False], [True, False]]
    with pytest.raises(ValueError, match="dense or a sparse"):
        th.edge_tests(th.Hawkes(2, adjacency=th.adjacency.LowRank(1)), events)


def test_the_edge_list_and_the_report_show_them(tmp_path):
    events = CHAIN.simulate(1000)
    model = th.fit(th.Hawkes(3), events).model
    tests = th.edge_tests(model, events)
    table = th.edge_list(model, tests=tests)
    assert sorted(table.filter("found").select("source", "target").rows()) == [
        ("0", "1"),
        ("1", "2"),
    ]
    assert all(p == tests.pvalues[int(i), int(j)] for j, i, _, p, _ in table.rows())
    th.report(model, events, tmp_path / "page")
    assert "2 of 9 edges are found" in (tmp_path / "page").read_text()
