"""Opening a saved model of any kind."""

import os
from typing import Any

from torch import Tensor, nn

from torchhawkes.models import Hawkes, storage
from torchhawkes.models.conversions import model as conversions
from torchhawkes.nn.sequence import model as sequence_model


def load(path: str | os.PathLike[str], modules: nn.Module | list[nn.Module] | None = None) -> Any:
    """Load a model that ``model.save`` wrote. Nothing in the file is run.

    Files from every earlier release open. One from a later release is refused.

    Args:
        path: The model's file.
        modules: For each module of your own, one built like it, to load its weights into: the
            kernels' first, then the baseline's, then the adjacency's. Without them, such parts come
            back with the same values and no code. An encoder of your own must be given.

    Returns:
        A `Hawkes`, `Conversions` or `nn.SequenceModel` model, on the CPU.

    Example:
        >>> th.Hawkes(1, baseline=2.0, adjacency=0.5).save("model.safetensors")
        >>> th.load("model.safetensors").branching_matrix().tolist()
        [[0.5]]
    """
    given = [modules] if isinstance(modules, nn.Module) else list(modules or [])

    def rebuild(description: dict[str, Any], tensors: dict[str, Tensor]) -> Any:
        kind = description.get("model", "hawkes")
        if kind == "sequence":
            return sequence_model.rebuild(description, tensors, given)
        if kind == "conversion":
            return conversions.rebuild(description, tensors, given)
        if kind != "hawkes":
            raise ValueError(f"it holds a {kind!r} model. Upgrade torchhawkes.")
        return storage.rebuild(Hawkes, description, tensors, given)

    return storage.read(path, rebuild)
