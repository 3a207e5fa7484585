"""The sums of an exponential kernel, by scans: linear in N however long its memory."""

import torch
from torch import Tensor

from torchhawkes import ops
from torchhawkes.data import Events
from torchhawkes.kernels import Exponential, Kernel
from torchhawkes.models.responses import Response, edges


def response(kernel: Kernel, weights: Tensor) -> Response:
    """The fastest `Response` for ``kernel``."""
    return (ScannedResponse if isinstance(kernel, Exponential) else Response)(kernel, weights)


class ScannedResponse(Response):
    """A `Response` that visits no pairs."""

    def __init__(self, kernel: Kernel, weights: Tensor) -> None:
        super().__init__(kernel, weights)
        self.decay = self.shape[0]
        self.jumps = weights * self.decay

    def at_events(self, events: Events) -> Tensor:
        return ops.exp_scan(events, self.jumps, self.decay)

    def at_times(self, events: Events, at: Tensor) -> Tensor:
        # Each time joins the events as D probes: types that read a row and excite nothing.
        num_types = len(self.jumps)
        rows = torch.arange(num_types, 2 * num_types, device=at.device).repeat(len(at))
        times, order = torch.cat([at.repeat_interleave(num_types), events.times]).sort(stable=True)
        merged = events.replace(
            times=times,
            types=torch.cat([rows, events.types])[order],
            offsets=events.offsets.new_tensor([0, len(times)]),
            type_names=events.type_names * 2,
        )
        jumps = torch.nn.functional.pad(self.jumps, (0, 0, 0, num_types, num_types, 0))
        decay = self.decay.repeat(2, 2, 1) if self.kernel.per_pair else self.decay
        values = ops.exp_scan(merged, jumps, decay)
        return torch.empty_like(values).index_put((order,), values)[: len(rows)].view(-1, num_types)

    def log_sum(self, events: Events, baseline: Tensor) -> Tensor:
        return ops.exp_scan_log_sum(events, baseline, self.jumps, self.decay)

    def least_squares(self, events: Events) -> Tensor:
        r"""Split x_i into parts u, v that each fade at one rate.

        Between events ``uv`` fades at the sum of the two rates, so its integral is its value at
        the start, plus its jumps, less its value at the end, all over that sum. An event's jump
        is linear in the state before it, so the jumps are one scan with other weights.
        """
        jumps, decay = self.jumps, self.decay
        num_types, _, components = jumps.shape
        states = self._edge_states(events)
        signs = jumps.new_ones(2, events.num_sequences)
        signs[1] = -1
        signs, tied = signs.flatten(), events.tied_pairs.to(jumps.dtype)
        if self.kernel.per_pair:
            self.require_triples(copies=8)
            joint = 1 / (decay[:, :, :, None, None] + decay[:, None, None])  # [i, a, k, b, l]
            products = torch.einsum("iak,iakbl,ibl->abil", jumps, joint, jumps)
            own = torch.eye(num_types, dtype=jumps.dtype, device=jumps.device)
            weights = (products - torch.einsum("ai,ibl->abil", own, jumps)).flatten(2)
            decay = decay.transpose(0, 1).flatten(1)[None]
            parts = states.view(-1, num_types, num_types, components).transpose(1, 2) * jumps
            at_edges = torch.einsum("s,siak,sibl->iakbl", signs, parts, parts)
        else:
            joint = 1 / (decay.view(-1, 1) + decay.view(1, -1))  # [k, l]
            products = torch.einsum("ial,ibl->abl", jumps @ joint, jumps)
            weights = products - jumps
            parts = torch.einsum("iak,sak->sik", jumps, states)
            at_edges = torch.einsum("s,sik,sil->kl", signs, parts, parts)
        across_time = (ops.exp_scan(events, weights, decay) * events.scored).sum()
        within_ties = (products.flatten(2).sum(-1) * tied).sum()
        return 2 * across_time + within_ties + (at_edges * joint).sum()

    def _edge_states(self, events: Events) -> Tensor:
        """``[2S, D, C]``, Σ exp(-decay * lag) by source, at each start and then at each end."""
        terms = self.survival(self.jumps.new_ones(len(self.jumps)))
        terms = terms._replace(weights=torch.ones_like(terms.weights))
        return ops.window_sum(terms, events, edges(events), self.window, by_source=True)
