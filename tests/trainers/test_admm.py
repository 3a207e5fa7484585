import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchhawkes as th
from tests.examples import TWO_TYPES, estimates
from torchhawkes.kernels import Exponential
from torchhawkes.losses import LSE, NLL
from torchhawkes.losses.penalties import L1
from torchhawkes.optim.admm.topologies import TOPOLOGIES, Topology
from torchhawkes.studies import topologies
from torchhawkes.trainers import ADMM, LBFGS, Proximal


def test_the_topologies_at_24_workers():
    graphs = {name: Topology(name, 24) for name in TOPOLOGIES}
    edges = {name: graph.num_edges for name, graph in graphs.items()}
    assert edges == {
        "complete": 144,
        "star": 23,
        "biregular": 36,
        "ring": 24,
        "chord": 25,
        "tree": 23,
        "chain": 23,
    }
    assert set(map(len, graphs["biregular"].neighbours)) == {3}
    assert max(map(len, graphs["tree"].neighbours)) == 3


@pytest.mark.parametrize("topology", ["ring", [(0, 1)], [(0, 1), (1, 5)], "mesh", [1, 2]])
def test_a_graph_must_be_connected_and_bipartite(topology):
    with pytest.raises(ValueError, match="topology="):
        Topology(topology, 3)


@pytest.mark.parametrize("topology", TOPOLOGIES)
@pytest.mark.parametrize("settings", [{}, {"adapt": "he"}, {"proximal": 0.5}], ids=str)
def test_regression_against_the_normal_equations(topology, settings):
    parts = topologies.regression(8, 60, 10)
    best = np.linalg.solve(sum(own.gram for own in parts), sum(own.moments for own in parts))
    found = topologies.solve(parts, topology, tolerance=1e-9, **settings)
    assert found.converged
    assert_close(found.point, best, rtol=0, atol=1e-7)


@pytest.mark.slow
def test_better_connected_graphs_need_fewer_rounds():
    parts = topologies.regression(12, 300, 10)
    rows = [topologies.compare(parts, name) for name in ("complete", "biregular", "ring", "chain")]
    assert (np.diff([row["best_fixed"] for row in rows]) > 0).all()
    assert all(row["adaptive"] < 2.5 * row["best_fixed"] for row in rows)


def test_any_convex_loss_with_l1_meets_its_conditions_of_optimality():
    generator = torch.Generator().manual_seed(0)
    features = torch.randn(4, 50, 6, generator=generator).double()
    signs = (features[..., 0] - features[..., 1] + torch.randn(4, 50, generator=generator)).sign()
    losses = [
        lambda x, own=own: torch.nn.functional.softplus(-own @ x).mean()
        for own in features * signs[..., None]
    ]
    found = ADMM(penalty=L1(0.3), topology="ring").minimize(losses, torch.zeros(6))
    point = torch.tensor(found.point, requires_grad=True)
    (slope,) = torch.autograd.grad(sum(loss(point) for loss in losses), point)
    assert point.sign().tolist() == [1, -1, 0, 0, 0, 0]
    assert slope[:2].tolist() == pytest.approx([-0.3, 0.3], abs=1e-5)
    assert slope[2:].abs().max() < 0.3


@pytest.mark.slow
@pytest.mark.parametrize(("loss", "link"), [(NLL(), None), (LSE(), None), (NLL(), "relu")])
def test_l1_gives_the_single_process_s_zeros(loss, link):
    events = th.Hawkes(2, Exponential(2.0), 0.5, [[0.4, 0], [0.5, 0]]).simulate(500)
    found = [
        estimates(
            th.fit(th.Hawkes(2, Exponential(2.0, False), link=link), events, own, L1(0.05)).model
        )
        for own in (ADMM(loss, workers=3), Proximal(loss, tolerance=1e-13))
    ]
    assert_close(*found, rtol=0, atol=1e-4)
    assert (found[0] == 0).tolist() == (found[1] == 0).tolist()
    assert (found[0] == 0).any()


def test_one_worker_is_a_plain_fit():
    events = TWO_TYPES.simulate(500)
    found = (estimates(th.fit(th.Hawkes(2), events, own).model) for own in (ADMM(), LBFGS()))
    assert_close(*found, rtol=0, atol=1e-4)
