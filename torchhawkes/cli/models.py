"""Models from the flat settings of a config."""

import functools
import operator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchhawkes.core.checks import positive_number, whole_number
from torchhawkes.data.readers.dialect import Wanted, listed
from torchhawkes.data.readers.reading import reading_options
from torchhawkes.kernels import ByPair, Kernel, Sum
from torchhawkes.loading import load
from torchhawkes.models import Hawkes
from torchhawkes.models.adjacency import Adjacency, Dense, Sparse
from torchhawkes.models.marks import Categorical, Exponential, Impact, Power

MODEL = "model.safetensors"


def hawkes(
    num_types: int,
    kernel: Kernel | None = None,
    baseline: Any = None,
    adjacency: Any = None,
    mask: Any = None,
    mark: Any = None,
    **parts: Any,
) -> Hawkes:
    if not isinstance(adjacency, Adjacency):
        adjacency = Dense(adjacency, mask)
    elif mask is not None:
        raise ValueError("A mask needs a dense adjacency. Leave one of them out.")
    if mark is not None:
        if parts.get("impact") is not None:
            raise ValueError("model.mark makes an impact. Leave out model.impact.")
        parts["impact"] = Power(str(mark))
    return Hawkes(num_types, kernel, baseline, adjacency, **parts)


def saved(run: object, modules: nn.Module | None = None, kind: type = object) -> Any:
    """The model in a fit's folder, or in a file."""
    path = Path(str(run)).expanduser()
    if not isinstance(model := load(path / MODEL if path.is_dir() else path, modules), kind):
        raise ValueError(f"start_from={run} holds no {kind.__name__} model. Name one that does.")
    return model


def saved_hawkes(run: object) -> Hawkes:
    return saved(run, kind=Hawkes)


def require_no_options(path: object, options: dict[str, Any]) -> None:
    if given := [name for name, value in options.items() if value is not None]:
        raise ValueError(
            f"{path} is a store, which is read as it was converted. Leave out data.{given[0]}, or "
            "give it to torchhawkes convert."
        )


def sparse(
    path: str | None, source: str | int, target: str | int, type_names: list[str], **options: Any
) -> Sparse:
    """From a table with the names of each edge's types. ``options`` are as for `read_events`."""
    from torchhawkes.data.readers.labels import read_types
    from torchhawkes.data.readers.sources import read_table

    if path is None:
        raise ValueError("A sparse adjacency needs its edges. Pass adjacency.path=edges.csv.")
    table = read_table(
        str(path), Wanted([source] * isinstance(source, str)), reading_options("day", options)[0]
    )
    fix = "No event has that type. Remove the row."
    columns = [
        torch.tensor(read_types(table, k, type_names, fix)[0]).long() for k in (target, source)
    ]
    return Sparse(torch.stack(columns, 1).unique(dim=0))


def kernel_sum(**kernels: Kernel) -> Sum:
    return Sum(*kernels.values())


def kernel_by_pair(table: list[list[str | None]], **kernels: Kernel) -> ByPair:
    names = {name for row in table for name in (row if isinstance(row, list) else ["?"])}
    if unknown := names - {None, *kernels}:
        raise ValueError(
            f"kernel.table has {unknown.pop()!r}. Give rows of null or {list(kernels)}."
        )
    return ByPair([[None if name is None else kernels[name] for name in row] for row in table])


def impact(exponential: list[str], power: list[str], categorical: list[str]) -> Impact:
    kinds = ((Exponential, exponential), (Power, power), (Categorical, categorical))
    if not (effects := [kind(name) for kind, names in kinds for name in listed(names)]):
        raise ValueError(
            "Name the marks, as in model.impact.power=[size] model.impact.categorical=[venue]."
        )
    return functools.reduce(operator.mul, effects)


class Network(nn.Module):
    """The module behind ``kernel=custom``: one hidden layer, whose steps spread over the window."""

    def __init__(self, window: float, hidden: int = 16, components: int = 1, seed: int = 0) -> None:
        super().__init__()
        if window is None:
            raise ValueError(
                "A network needs the lag at which it ends. Pass kernel.window=10, say."
            )
        self.window, hidden = positive_number("window", window), whole_number("hidden", hidden)
        generator = torch.Generator().manual_seed(whole_number("seed", seed, least=0))
        size = (hidden, whole_number("components", components))
        self.centres = nn.Parameter(torch.linspace(0, 1, hidden))
        self.sharpness = nn.Parameter(torch.zeros(hidden))
        self.heights = nn.Parameter(0.1 * torch.randn(size, generator=generator))

    def forward(self, lags: Tensor) -> Tensor:
        slopes = len(self.centres) / 2 * self.sharpness.exp()
        return nn.functional.softplus(
            ((lags / self.window - self.centres) * slopes).tanh() @ self.heights
        )
