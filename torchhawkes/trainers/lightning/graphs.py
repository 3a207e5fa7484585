"""A step's loss and gradients as a CUDA graph, which the host starts with one call.

The sampler's counter lies on the device and moves on within the graph, so each replay draws a fresh
sample. The optimiser stays outside, where Lightning's hooks, clipping and DDP expect it.
"""

import contextlib
import copy
import warnings
from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn

from torchhawkes.core.caching import all_kept
from torchhawkes.losses.stratified import Sampler
from torchhawkes.models import Hawkes
from torchhawkes.ops import backends
from torchhawkes.ops.transforms import with_known_gradients

Step = Callable[[], tuple[Tensor, ...]]  # gives the loss, and then its gradients


class Replayed:
    """`Sampler.total`, from a graph wherever one can record it."""

    def __init__(self, sampler: Sampler) -> None:
        self.sampler = sampler
        self._key: object = None
        self._replay: Step | None = None

    @property
    def size(self) -> int:
        return self.sampler.size

    def total(self, model: Hawkes) -> Tensor:
        sampler = self.sampler
        if not can_record(sampler.events.device):
            return sampler.total(model)
        sampler.suit(model)
        learned = {name: own for name, own in model.named_parameters() if own.requires_grad}
        # A graph holds addresses, so it serves only for as long as all that it reads stays put.
        places = [own.data_ptr() for own in (*model.parameters(), *model.buffers())]
        if (key := (sampler.layout, list(learned), places)) != self._key:
            self._key, self._replay = key, self._recorded(model, learned)
        if self._replay is None:
            return sampler.total(model)
        value, *gradients = self._replay()
        return with_known_gradients(value, gradients, list(learned.values()))

    def _recorded(self, model: Hawkes, learned: dict[str, nn.Parameter]) -> Step | None:
        """None if the step needs the host: to read a value, or to run code of the user's own."""
        kinds = {type(own) for own in model.modules()} - {nn.ModuleDict, nn.ModuleList}
        if not all(kind.__module__.startswith("torchhawkes.") for kind in kinds):
            return None
        whole = _Total(self.sampler, model)

        def step() -> tuple[Tensor, ...]:
            # New leaves, since autograd ties the model's own to the stream that first used them.
            leaves = {
                f"model.{name}": own.detach().requires_grad_() for name, own in learned.items()
            }
            value = torch.func.functional_call(whole, leaves, ())
            derivs = torch.autograd.grad(value, list(leaves.values()), materialize_grads=True)
            return value.detach(), *derivs

        with self._taken_back():
            expected = step()  # which compiles the programs, and fills every cache
        with self._taken_back():
            if backends.FAULTS or waits(step):
                return None
        try:
            with self._taken_back():
                replay = record(step, self.sampler.events.device)
            with self._taken_back():
                found, wanted = (
                    torch.cat([x.flatten() for x in own]) for own in (replay(), expected)
                )
            if not (found - wanted).norm() <= 1e-3 * wanted.norm():  # so that NaN fails too
                raise RuntimeError("its replay differs from the step")
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:
            reason = str(error).splitlines()[0][:200]
            warnings.warn(
                f"A CUDA graph cannot record the training step ({reason}). It goes on without one, "
                "which gives the same results more slowly.",
                stacklevel=2,
            )
            return None
        # Whatever the graph reads from a cache must outlive its place there.
        self._cached = all_kept(), copy.copy(vars(self.sampler.events).get("_kept"))
        return replay

    @contextlib.contextmanager
    def _taken_back(self) -> Iterator[None]:
        """Samples that are drawn within this do not count."""
        state = copy.deepcopy(self.sampler.state_dict())
        try:
            yield
        finally:
            self.sampler.load_state_dict(state)


class _Total(nn.Module):
    def __init__(self, sampler: Sampler, model: Hawkes) -> None:
        super().__init__()
        self.sampler, self.model = sampler, model

    def forward(self) -> Tensor:
        return self.sampler.total(self.model)


def can_record(device: torch.device) -> bool:
    return device.type == "cuda" and backends.backend_name(device) == "triton"


def waits(step: Step) -> bool:
    """Whether ``step`` makes the host wait for the device, which no graph can record."""
    before = torch.cuda.get_sync_debug_mode()
    with warnings.catch_warnings(record=True, action="always") as caught:
        torch.cuda.set_sync_debug_mode("warn")
        try:
            step()
        finally:
            torch.cuda.set_sync_debug_mode(before)
    return any("called a synchronizing" in str(own.message) for own in caught)


def record(step: Step, device: torch.device) -> Step:
    """A function that runs ``step`` again on the device, and overwrites the same results."""
    graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream(device)
    stream.wait_stream(torch.cuda.current_stream(device))
    with torch.cuda.stream(stream):
        step()  # torch's libraries set up their workspaces for each stream
    # Other threads, such as DDP's watchdog, may go on calling CUDA meanwhile.
    with torch.cuda.graph(graph, stream=stream, capture_error_mode="thread_local"):
        results = step()

    def replay() -> tuple[Tensor, ...]:
        graph.replay()
        return results

    return replay
