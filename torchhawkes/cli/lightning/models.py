"""The choices of ``--model``. Each builds the LightningModule of its name, once it has the data."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

import polars as pl
import torch
from torch import nn

from torchhawkes.cli import models, results, sequence_results
from torchhawkes.cli.lightning.data import ClickData, CountData, Data, Source
from torchhawkes.core.checks import as_numpy
from torchhawkes.core.parameters import quantities
from torchhawkes.kernels import Kernel, Sum
from torchhawkes.losses import Loss
from torchhawkes.losses.penalties import Penalty
from torchhawkes.models import Hawkes, Model, marks
from torchhawkes.models.adjacency import Adjacency
from torchhawkes.models.baselines import Baseline
from torchhawkes.models.conversions.model import Conversions
from torchhawkes.models.counting import Counting, Poisson
from torchhawkes.models.space import Space
from torchhawkes.nn import GRU, HawkesHead, SequenceModel, collate
from torchhawkes.nn.encoders import Encoder
from torchhawkes.trainers import Trainer
from torchhawkes.trainers.fingerprints import of_data
from torchhawkes.trainers.lightning import fitted, module, neural
from torchhawkes.trainers.lightning.data import HawkesDataModule
from torchhawkes.trainers.lightning.restoring import Restorable


class Recipe:
    """How a kind of model is built, fed, restored and reported.

    Attributes:
        builds, reads: Its LightningModule, and the kind of ``--data`` that it takes.
    """

    builds: ClassVar[type[Restorable]]
    reads: ClassVar[type[Source]] = Source
    start_from: str | None = None

    def datamodule(self, source: Any) -> Any:
        raise NotImplementedError

    def module(self, data: Any, source: Source | None, **optimisation: Any) -> Any:
        """A new one. ``source`` is None where ``data`` is a DataModule of the user's own."""
        raise NotImplementedError

    def beside(self, description: dict[str, Any], build: Callable[[], Any]) -> dict[str, Any]:
        """What ``load_from_checkpoint`` needs beside a checkpoint that describes its model so."""
        return {} if description else {"model": build().model}

    def is_fitted(self, own: Any) -> bool:
        return self.start_from is not None

    def before_scoring(self, own: Any, data: Any, source: Source) -> None:
        """Settle which data a fitted module scores."""

    def save(self, own: Any, data: Any, source: Source | None, folder: Path) -> None:
        """Write the results of a fit, and print them."""
        raise NotImplementedError

    def table(self, own: Any, predictions: list[Any]) -> pl.DataFrame:
        return pl.DataFrame(predictions[0])


class HawkesModule(Recipe):
    """A Hawkes model and how it is trained.

    Args:
        kernel: By default one learned exponential. A list is their sum.
        baseline: Starting rates, or a baseline that changes. By default from the data.
        adjacency: Starting weights, by target and source. By default from the data.
        network: Instead of those, a sparse, low-rank or community adjacency.
        mask: True where an edge is allowed.
        loss: By default the stratified LSE.
        learning_rate: Asks for Adam, with this first step size, in place of Newton's steps.
        halvings: How often Adam's step size halves at least.
        tolerance: Without exact steps, it goes on until the noise costs less than this.
        impact: How a mark scales an event's effect. Name the mark in data.marks too.
        link: "relu" for inhibition.
        space: A spatial response. Name its coordinates in data.marks too.
        penalty: On the weights.
        start_from: A saved model to go on from, in place of the parts above.
    """

    builds, reads = module.HawkesModule, Data

    def __init__(
        self,
        kernel: Kernel | list[Kernel] | None = None,
        baseline: float | list[float] | Baseline | None = None,
        adjacency: Any = None,
        mask: Any = None,
        loss: Loss | None = None,
        learning_rate: float | None = None,
        halvings: int = 4,
        tolerance: float = 5e-4,
        impact: marks.Impact | None = None,
        link: str | None = None,
        space: Space | None = None,
        penalty: Penalty | None = None,
        network: Adjacency | None = None,
        start_from: str | None = None,
    ) -> None:
        if network is not None and adjacency is not None:
            raise ValueError("Give model.adjacency or model.network, not both.")
        kernel = Sum(*kernel) if isinstance(kernel, list) else kernel
        self.parts = (kernel, baseline, adjacency if network is None else network, mask)
        self.others: dict[str, Any] = {"impact": impact, "link": link, "space": space}
        self.training = (loss, learning_rate, halvings, tolerance, penalty)
        self.start_from = start_from

    def datamodule(self, source: Data) -> HawkesDataModule:
        held = source.given or (source.validation, source.test)
        sizes = (source.batch_size, source.steps_per_epoch)
        return HawkesDataModule(source.events, *sizes, source.seed, source.split, *held)

    def module(self, data: Any, source: Source | None, **optimisation: Any) -> Any:
        if self.start_from is None:
            model = models.hawkes(data.events.num_types, *self.parts, **self.others)
        else:
            model = models.saved_hawkes(self.start_from)
        return module.HawkesModule(model, *self.training, **optimisation)

    def is_fitted(self, own: Any) -> bool:
        return all(part.is_set for part in quantities(own.model).values())

    def save(self, own: Any, data: Any, source: Source | None, folder: Path) -> None:
        result = own.result()
        result.model.double()
        result.warn()
        results.report(result, data.events, getattr(source, "truth", None), folder)

    def table(self, own: Any, predictions: list[Any]) -> pl.DataFrame:
        table = pl.DataFrame({name: as_numpy(x) for name, x in predictions[0].items()})
        return table.with_columns(type=pl.Series(own.model.type_names).gather(table["type"]))


class SequenceModule(Recipe):
    """A neural sequence model and how it is trained.

    Args:
        encoder: GRU, StateSpace, Transformer, or the path of a causal module of your own. The data
            supply its num_types and inputs, if it takes those. By default a small residual GRU.
        head: Its hidden size and its number of types are supplied.
        skip_first: Score each sequence from its first event on, without it.
        learning_rate: AdamW's.
        weight_decay: AdamW's.
        averaging: The weights that are judged and kept are a mean over about so many epochs.
        patience: Stop after this many epochs with no gain on the validation data.
        next_events: How many events the command predict looks ahead.
        samples: How many continuations it draws of each sequence.
        start_from: A saved model to go on from. An encoder of your own must be given too.
    """

    builds, reads = neural.SequenceModule, Data

    def __init__(
        self,
        encoder: Encoder | nn.Module | None = None,
        head: Callable[[int, int], HawkesHead] = lambda size, types: HawkesHead(
            size, types, bins=64, pooled=True
        ),
        skip_first: bool = True,
        learning_rate: float = 0.01,
        weight_decay: float = 0.3,
        averaging: float = 5.0,
        patience: int = 15,
        next_events: int = 10,
        samples: int = 100,
        start_from: str | None = None,
    ) -> None:
        self.encoder, self.head, self.skip_first = encoder, head, skip_first
        self.training = (learning_rate, weight_decay, averaging, patience, next_events, samples)
        self.start_from = start_from

    def datamodule(self, source: Data) -> neural.SequenceDataModule:
        train, dev, test = source.parts(0.1, 0.2)
        data = neural.SequenceDataModule(
            train, dev, test, source.batch_size, source.seed, source.chunk
        )
        if not (source.given or source.test):
            data.splits["predict"] = source.events
        return data

    def module(self, data: Any, source: Source | None, **optimisation: Any) -> Any:
        if not isinstance(data, neural.SequenceDataModule):
            raise ValueError("Data of your own for a SequenceModule must be a SequenceDataModule.")
        train, names = data.splits["train"], source.marks if source else []
        if self.start_from is None:
            encoder = self.encoder or GRU(data.num_types, 32, inputs=len(names), residual=True)
            head = self.head(_hidden_size(encoder, train, names), data.num_types)
            model = SequenceModel(encoder, head, self.skip_first, marks=names).initialize(train)
        else:
            model = models.saved(self.start_from, self.encoder, SequenceModel).train()
        own = neural.SequenceModule(model, *self.training, **optimisation)
        if self.start_from is None:
            own.identity = {"data": of_data(train)}
            own.identity |= {"file": of_data(source.events)} if source else {}
        return own

    def beside(self, description: dict[str, Any], build: Callable[[], Any]) -> dict[str, Any]:
        found = dict(zip(("next_events", "samples"), self.training[-2:], strict=True))
        if description and description["family"] is None:
            if self.encoder is None:
                raise ValueError("The encoder is your own. Pass the run's config.yaml as --config.")
            return found | {"encoder": self.encoder}
        return found | super().beside(description, build)

    def before_scoring(self, own: Any, data: Any, source: Source) -> None:
        """The fit's own file must be split as it was then. Of another, nothing is held out."""
        if "file" in own.identity and not source.given:
            if own.identity["file"] != of_data(source.events):
                is_whole = not (source.validation or source.test)
                data.splits |= {name: source.events for name in ("dev", "test") if is_whole}
            elif own.identity["data"] != of_data(data.splits["train"]):
                raise ValueError(
                    "The model was trained on another split of these events, so this one would "
                    "flatter it. Pass the run's config.yaml as --config."
                )
        data.splits = {name: own.model.renumbered(x) for name, x in data.splits.items()}

    def save(self, own: Any, data: Any, source: Source | None, folder: Path) -> None:
        sequence_results.report(own, data, getattr(source, "truth", None), folder)

    def table(self, own: Any, predictions: list[Any]) -> pl.DataFrame:
        """For each sequence and step: the median time, its 90% interval, and the likeliest type."""
        times = [torch.cat([x.time_quantile(q) for x in predictions]) for q in (0.5, 0.05, 0.95)]
        chances, types = torch.cat([x.type_probabilities() for x in predictions]).max(2)
        sequences, steps = torch.meshgrid(*map(torch.arange, types.shape), indexing="ij")
        names = ("sequence", "step", "time", "low", "high", "type", "probability")
        columns = (as_numpy(x).ravel() for x in (sequences, steps + 1, *times, types, chances))
        table = pl.DataFrame(dict(zip(names, columns, strict=True)))
        return table.with_columns(type=pl.Series(own.model.type_names).gather(table["type"]))


@torch.no_grad()
def _hidden_size(encoder: nn.Module, events: Any, names: list[str]) -> int:
    first = events.select([int(events.offsets.diff().argmax())])
    batch = collate(first.keep(torch.arange(len(first)) < 2), names)
    hidden = encoder(*batch[:3], *batch[4:])
    if not torch.is_tensor(hidden) or hidden.shape[:-1] != batch.times.shape:
        raise ValueError("The encoder must take times, types and mask, and return [B, L, H].")
    return hidden.shape[2]


class FitModule(Recipe):
    """Any model that th.fit takes, such as one of your own. It is fitted in one step.

    Args:
        model: The path of its class.
        estimator: One of th.trainers. By default th.fit chooses.
        horizon: How far the command predict looks ahead. By default a tenth of the data's span.
        start_from: A saved model to go on from.
    """

    builds = fitted.FitModule

    def __init__(
        self,
        model: Model | None = None,
        estimator: Trainer | None = None,
        horizon: float | None = None,
        start_from: str | None = None,
    ) -> None:
        self.model, self.estimator, self.horizon = model, estimator, horizon
        self.start_from = start_from

    def datamodule(self, source: Source) -> fitted.FitDataModule:
        return fitted.FitDataModule(*source.parts())

    def new_model(self, data: Any) -> Model:
        if self.model is None:
            raise ValueError(
                "FitModule needs a model. Pass the path of its class as --model.model."
            )
        return self.model

    def module(self, data: Any, source: Source | None, **optimisation: Any) -> Any:
        if any(optimisation.values()):
            raise ValueError("This model takes no optimiser. Choose its --model.estimator.")
        model = models.saved(self.start_from) if self.start_from else self.new_model(data.events)
        return fitted.FitModule(model, self.estimator, self.horizon)

    def beside(self, description: dict[str, Any], build: Callable[[], Any]) -> dict[str, Any]:
        return super().beside(description, build) | (
            {"horizon": self.horizon} if self.horizon else {}
        )

    def save(self, own: Any, data: Any, source: Source | None, folder: Path) -> None:
        if own.outcome is not None:
            results.report_briefly(own.outcome, data.events, folder)


class CountModule(FitModule):
    """A Hawkes model of counts, which is fitted by its bins. It takes --data CountData.

    Args:
        kernel: By default one learned exponential.
        baseline: A baseline that changes. By default a constant one.
        network: An adjacency, such as Reproduction. By default a dense one.
        counting: The law of a bin's count. By default Poisson's.
    """

    reads = CountData

    def __init__(
        self,
        kernel: Kernel | None = None,
        baseline: Baseline | None = None,
        network: Adjacency | None = None,
        counting: Counting | None = None,
        **options: Any,
    ) -> None:
        super().__init__(model=None, **options)
        self.parts, self.counting = (kernel, baseline, network), counting or Poisson()

    def new_model(self, data: Any) -> Model:
        return Hawkes(data.num_types, *self.parts, counting=self.counting)


class ConversionModule(FitModule):
    """A model of clicks and their conversions. It takes --data ClickData.

    Args:
        kernel: Of the clicks. By default one learned exponential.
        baseline: Of the clicks. By default a constant one.
    """

    reads = ClickData

    def __init__(
        self, kernel: Kernel | None = None, baseline: Baseline | None = None, **options: Any
    ) -> None:
        super().__init__(model=None, **options)
        self.parts = (kernel, baseline)

    def new_model(self, data: Any) -> Model:
        return Conversions(Hawkes(1, *self.parts), bits=data.bits)


BY_KIND = {own.builds.kind: own for own in (HawkesModule, SequenceModule, FitModule)}
