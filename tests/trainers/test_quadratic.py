import pytest
import torch
from torch.testing import assert_close

import torchhawkes as th
from tests.examples import awkward_events, random_model
from torchhawkes.core.parameters import learned
from torchhawkes.kernels import Exponential
from torchhawkes.losses import LSE
from torchhawkes.trainers import LBFGS, QP


@pytest.mark.parametrize(
    "penalty", [th.penalties.Penalty(), th.penalties.Penalty(l1=0.02, l2=0.1)], ids=str
)
@pytest.mark.parametrize(
    ("kernel", "parts"),
    [
        ("exponential", {}),
        ("gaussian-pairs", {"baseline": "periodic"}),
        ("cutoff", {"impact": "exponential"}),
        ("gamma+histogram", {"baseline": "piecewise"}),
    ],
)
def test_the_solution_meets_the_conditions_of_optimality(kernel, parts, penalty):
    model = random_model(kernel, 2, **parts)
    events = model.simulate(300).window(0.5, 300)
    for part in filter(None, (model.kernel, model.impact)):
        part.requires_grad_(False)
    result = th.fit(model, events, QP(penalty=penalty))
    value = LSE()(model, events) + LSE().scale(events) * penalty(model.adjacency.values)
    assert result.history[-1] == pytest.approx(value.item(), rel=1e-9)
    assert result.history[-1] < result.history[0]
    for part in learned(model).values():
        (slope,) = torch.autograd.grad(value, part.raw, retain_graph=True)
        assert slope.where(part.raw > 1e-9, slope.clamp(max=0)).abs().max() < 1e-8


def test_masks_empty_types_and_twin_components():
    seen = th.Hawkes(2, Exponential(2.0), 0.5, 0.3).simulate(500)
    events = th.Events.concat([seen, th.Events([], end=20, num_types=3)])
    mask = torch.tensor([[1, 1, 1], [0, 1, 1], [1, 1, 1]])
    exact, iterated = (
        th.fit(
            th.Hawkes(
                3, Exponential([2.0, 2.0], learn=False), adjacency=th.adjacency.Dense(mask=mask)
            ),
            events,
            trainer,
        ).model
        for trainer in (QP(), LBFGS(LSE()))
    )
    assert exact.branching_matrix()[1, 0] == exact.branching_matrix()[:, 2].sum() == 0
    assert_close(
        exact.branching_matrix()[:, :2], iterated.branching_matrix()[:, :2], atol=1e-5, rtol=0
    )
    assert exact(events).isfinite()


def test_too_many_unknowns_are_refused():
    model = th.Hawkes(1, Exponential(learn=False), th.baselines.Periodic(1.0, 5000))
    with pytest.raises(ValueError, match=r"4096 unknowns.*LBFGS"):
        th.fit(model, awkward_events(1), QP())
