"""The one place that chooses how a kernel is summed, from what the kernel offers."""

from torch import Tensor

from torchhawkes.data import Events
from torchhawkes.kernels import Kernel
from torchhawkes.models.responses.exponentials import ExpandedResponse, ScannedResponse
from torchhawkes.models.responses.sums import SumResponse
from torchhawkes.models.responses.window import Response
from torchhawkes.models.surfaces import Surface


def response(
    kernel: Kernel, weights: Tensor, events: Events, strengths: Tensor | None = None
) -> Response:
    """The fastest `Response` for ``kernel``."""
    whole = (kernel, weights, events, strengths)
    if kernel.offers("runs"):
        parts = [response(own, weights[..., run], *whole[2:]) for own, run in kernel.runs()]
        return SumResponse(parts, *whole)
    if kernel.offers("decays"):
        return ScannedResponse(*whole)
    return ExpandedResponse(*whole) if kernel.offers("expansion") else Response(*whole)


def layered(kernel: Kernel, weights: Tensor, events: Events, surface: Surface) -> SumResponse:
    """A response for each layer of a surface, and their sum."""
    layers = zip(surface.table.unbind(-1), surface.layers(events).to(weights).T, strict=True)
    parts = [response(kernel, weights * table, events, own) for table, own in layers]
    return SumResponse(parts, kernel, weights, events)
