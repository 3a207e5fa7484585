"""With a fixed kernel, the least-squares error is a quadratic form in the weights."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor

from torchhawkes.models.responses.window import Response


class Gram:
    """The coefficients of `Response.least_squares`, from one evaluation by ``squares``.

    That is linear in the weights and in their products, so its two gradients are all of it.
    """

    def __init__(self, response: Response, squares: Callable[[Response], Tensor]) -> None:
        self.kernel, self.events = response.kernel, response.events
        self.state = copy.deepcopy(_state(response))
        weights = torch.zeros_like(response.weights, requires_grad=True)
        probe = type(response)(self.kernel, weights, self.events, response.strengths)
        probe.products = torch.zeros_like(response.products, requires_grad=True)
        probe.keeps_products = True
        with torch.enable_grad():
            self.linear, self.square = torch.autograd.grad(
                squares(probe), (weights, probe.products)
            )

    @staticmethod
    def suits(response: Response) -> bool:
        """Whether nothing but the weights has a gradient."""
        others = [*response.kernel.parameters(), *_state(response)]
        return not any(tensor.requires_grad for tensor in others)

    def serves(self, response: Response) -> bool:
        is_same = response.kernel is self.kernel and response.events is self.events
        state = _state(response)
        return (
            is_same and len(state) == len(self.state) and all(map(torch.equal, state, self.state))
        )

    def at(self, response: Response) -> Tensor:
        return (self.linear * response.weights).sum() + (self.square * response.products).sum()


def _state(response: Response) -> list[Tensor]:
    """All that the coefficients depend on, besides the events."""
    strengths = [] if response.strengths is None else [response.strengths]
    return [response.window, *response.kernel.state_dict().values(), *strengths]
