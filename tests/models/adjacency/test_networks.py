"""Sparse, low-rank and community adjacency, against a dense model with the same weights."""

import copy
import pickle
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import sparse
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchhawkes as th
from tests.examples import awkward_events, random_model, value_and_gradient
from torchhawkes.models import intensities
from torchhawkes.models.adjacency import Community, LowRank, Sparse, structured
from torchhawkes.models.responses import network
from torchhawkes.ops.cpu import runtime

KINDS = ["sparse", "low_rank", "community"]
EDGES = np.array([(3, 0), (0, 1), (0, 0), (1, 3), (3, 2), (0, 3)])  # nothing leads to type 2


def build(kind, kernel="exponential", **parts):
    """A model of four types, and its weights by their definition."""
    other, rng = random_model(kernel, 4, **parts), np.random.default_rng(1)
    count = other.kernel.components
    left, right, mix = (rng.uniform(0, 0.4, size) for size in ((4, 3), (4, 3), (3, count)))
    if kind == "sparse":
        weights, values = rng.uniform(0, 0.2, (6, count)), np.zeros((4, 4, count))
        adjacency, values[tuple(EDGES.T)] = Sparse(EDGES, weights), weights
    elif kind == "low_rank":
        adjacency, values = LowRank(3, left, right, mix), np.einsum("ir,jr,rk", left, right, mix)
    else:
        celebrity, diagonal = rng.uniform(1, 3, 4), rng.uniform(0, 0.1, (4, count))
        adjacency = Community(3, left, celebrity, diagonal, mix)
        values = np.einsum("ig,jg,j,gk->ijk", left, left, celebrity, mix)
        values[range(4), range(4)] = diagonal
    shared = (other.kernel, other.baseline)
    return th.Hawkes(4, *shared, adjacency, other.impact), th.Hawkes(
        4, *shared, values, other.impact
    )


def against_dense(model, events, monkeypatch):
    found = value_and_gradient(lambda: model(events), model)
    with monkeypatch.context() as patch:
        patch.setenv("TORCHHAWKES_BACKEND", "reference")
        patch.setattr(intensities, "response", partial(intensities.response, is_dense=True))
        assert_close(found, value_and_gradient(lambda: model(events), model), rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("kernel", ["exponential", "histogram", "cutoff", "exponential+gaussian"])
@pytest.mark.parametrize("parts", [{}, {"baseline": "periodic", "impact": "power"}])
def test_it_is_the_dense_model(kind, kernel, parts, monkeypatch):
    monkeypatch.setattr(network, "EDGES_AT_ONCE", 1)
    (model, dense), events = build(kind, kernel, **parts), awkward_events(4)
    for read in (
        lambda m: m.adjacency.values,
        lambda m: m(events),
        lambda m: m.intensity(events, [0.0, 2.5, 3.3, 40], sequence=2),
        lambda m: m.compensator(events),
        lambda m: m.expected_counts(events),
        lambda m: m.spectral_radius(),
        lambda m: th.edge_list(m).sort("source", "target")["weight"].to_numpy().copy(),
        lambda m: th.parents(m, events, top=2).probabilities,
    ):
        assert_close(read(model), read(dense), rtol=1e-9, atol=1e-10)
    against_dense(model, events, monkeypatch)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("kernel", ["exponential", "gaussian"])
def test_triton(kind, kernel, use_backend, monkeypatch):
    device, small = use_backend("triton"), kernel == "exponential"
    if small:
        monkeypatch.setattr("torchhawkes.ops.gpu.edges.EVENTS", 8)
    for name in ("lane_scan.LEAST_STEPS", "edges.EDGES") * small:
        monkeypatch.setattr(f"torchhawkes.ops.gpu.{name}", 2)
    model = build(kind, kernel, components=1, impact="power")[0].to(device)
    against_dense(model, awkward_events(4, 9).to(device), monkeypatch)


@pytest.mark.parametrize("kind", KINDS)
def test_threads_and_no_events(kind, monkeypatch):
    monkeypatch.setattr(runtime, "GRAIN", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 7)
    model, dense = build(kind)
    for size in (12, 400):
        against_dense(model, awkward_events(4, size), monkeypatch)
    nothing = th.Events([], end=2, num_types=4)
    assert_close(model(nothing), dense(nothing))


@pytest.mark.parametrize("kind", KINDS)
def test_simulation(kind):
    model, dense = build(kind)
    events, parents = model.simulate(20_000, return_parents=True)
    children = torch.zeros(4, 4, dtype=torch.float64)
    pairs = (events.types[parents >= 0], events.types[parents[parents >= 0]])
    children.index_put_(pairs, children.new_ones(1), accumulate=True)
    expected = dense.branching_matrix().detach() * events.counts
    assert ((children - expected).abs() <= 4 * expected.sqrt()).all()
    assert th.goodness_of_fit(dense, events).pvalue > 0.001


@pytest.mark.parametrize("kind", KINDS)
def test_keeping_a_model(kind, tmp_path):
    model, events = build(kind)[0], awkward_events(4)
    model.save(tmp_path / "model")
    stored = th.load(Path(__file__).parents[2] / f"stored/model-v3-{kind}.safetensors")
    for again in (th.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)), stored):
        assert again.adjacency.family == kind
        assert_close(again(events), model(events))
    assert_close(copy.deepcopy(model).float()(events), model(events).float())


@pytest.mark.parametrize("kind", KINDS)
def test_the_radius_without_the_matrix(kind, monkeypatch):
    model, dense = build(kind)
    monkeypatch.setattr(structured, "MAX_DIRECT_TYPES", 0)
    assert model.spectral_radius() == pytest.approx(dense.spectral_radius())


def test_the_radius_of_a_chain_and_of_a_ring():
    ring = np.stack([np.roll(np.arange(2000), 1), np.arange(2000)], 1)
    weights = np.resize([0.4, 0.9], 2000)
    assert th.Hawkes(2000, adjacency=Sparse(ring[1:], 5.0)).spectral_radius() == 0
    assert th.Hawkes(2000, adjacency=Sparse(ring, weights)).spectral_radius() == pytest.approx(
        0.6, rel=1e-3
    )


def test_edges_in_every_form():
    mask = np.zeros((4, 4), bool)
    mask[tuple(EDGES.T)] = True
    for edges in (EDGES.tolist(), torch.tensor(EDGES).T, mask, sparse.csr_array(mask)):
        assert_close(
            th.Hawkes(4, adjacency=Sparse(edges, 1.0)).branching_matrix(),
            torch.tensor(mask).double(),
        )


@pytest.mark.parametrize(
    ("adjacency", "message"),
    [
        (lambda: Sparse([(0, 1), (2, 1), (0, 1)]), r"repeats \[0, 1\] in row 2"),
        (lambda: Sparse([(0, 4)]), "edges has the value 4"),
        (lambda: Sparse([(0, 0.5)]), "edges has the value 0.5"),
        (lambda: Sparse([]), "edges has shape"),
        (lambda: Sparse(EDGES, [1, 2]), r"weights has shape \[2\]"),
        (lambda: LowRank(0), "rank=0"),
        (lambda: LowRank(2, np.ones((4, 3))), r"targets has shape \[4, 3\]"),
        (lambda: Community(2, -np.ones((4, 2))), "memberships has the value -1"),
    ],
)
def test_bad_input(adjacency, message):
    with pytest.raises(ValueError, match=message):
        th.Hawkes(4, adjacency=adjacency())


def test_a_dense_model_past_memory_names_both_ways_out():
    with pytest.raises(ValueError, match=r"Sparse.*LowRank"):
        th.Hawkes(400_000)
    with pytest.raises(ValueError, match=r"Sparse.*LowRank"):
        th.Hawkes(400_000, adjacency=LowRank(1)).branching_matrix()


class Largest(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, op, types, arguments=(), options=None):
        result = op(*arguments, **(options or {}))
        self.size = max(self.size, result.numel() if torch.is_tensor(result) else 0)
        return result


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchhawkes.trainers.ConvergenceWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_many_types_make_no_square_array(kind, tmp_path):
    count = 20_000
    ring = np.stack([np.roll(np.arange(count), 1), np.arange(count)], 1)
    make = {
        "sparse": lambda: Sparse(ring),
        "low_rank": lambda: LowRank(2),
        "community": lambda: Community(2),
    }[kind]
    trainers = [
        th.trainers.MM(max_iterations=2, penalty=th.penalties.L1(1e-9)),
        th.trainers.Lightning(th.losses.NLL(), max_steps=2, enable_progress_bar=False),
    ]
    with Largest() as largest:
        events = th.Hawkes(count, None, 1e-4, make()).simulate(5000)
        for trainer in trainers:
            model = trainer.run(
                th.Hawkes(count, th.kernels.Exponential(1.0), None, make()), events
            ).model
        assert model.spectral_radius() < 2
        model.save(tmp_path / "model")
        assert th.goodness_of_fit(th.load(tmp_path / "model"), events).statistic < 1
    assert largest.size < 20 * count
