import pytest
import torch
from torch.testing import assert_close

from torchhawkes import ops


def by_steps(inputs, factors):
    states = [inputs[:, 0]]
    for n in range(1, inputs.shape[1]):
        states.append(factors[:, n] * states[-1] + inputs[:, n])
    return torch.stack(states, 1)


@pytest.mark.parametrize("backend", ["reference", "cpu", "triton"])
@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 9, 13)])
def test_the_states_and_two_derivatives_are_those_of_a_loop(backend, shape, use_backend):
    device, generator = use_backend(backend), torch.Generator().manual_seed(0)
    given = torch.rand(2, *shape, generator=generator, dtype=torch.float64).to(device)
    given[1, :, 4:5] = 0

    def results(function):
        leaf = given.clone().requires_grad_()
        (slopes,) = torch.autograd.grad(function(*leaf).square().sum(), leaf, create_graph=True)
        return function(*leaf), slopes, *torch.autograd.grad(slopes.square().sum(), leaf)

    assert_close(results(ops.linear_scan), results(by_steps))
    assert ops.linear_scan(*given[:, :, :0]).shape == (shape[0], 0, shape[2])
