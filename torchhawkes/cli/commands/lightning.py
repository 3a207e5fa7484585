"""``torchhawkes lightning``, on LightningCLI."""

import hashlib
import warnings
from argparse import ArgumentError
from pathlib import Path
from typing import Any, cast

import polars as pl
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.cli import (
    LightningArgumentParser,
    LightningCLI,
    LRSchedulerCallable,
    OptimizerCallable,
    SaveConfigCallback,
)
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from torchhawkes.analysis.inference.tables import write_table
from torchhawkes.cli import models, results
from torchhawkes.core.checks import as_numpy, require_float64
from torchhawkes.core.parameters import quantities
from torchhawkes.data import Store, read_events
from torchhawkes.data.store.store_files import is_store
from torchhawkes.kernels import Kernel, Sum
from torchhawkes.losses import Loss
from torchhawkes.losses.penalties import Penalty
from torchhawkes.models import Hawkes, marks
from torchhawkes.models.adjacency import Adjacency
from torchhawkes.models.baselines import Baseline
from torchhawkes.models.space import Space
from torchhawkes.runtime import signals
from torchhawkes.trainers.lightning.building import (
    asks_for_float32,
    quiet_lightning,
    safeguarded,
    trainer_defaults,
    watching_ranks,
)
from torchhawkes.trainers.lightning.callbacks import Metrics, progress_bar
from torchhawkes.trainers.lightning.checkpoints import KEY, read_checkpoint
from torchhawkes.trainers.lightning.data import HawkesDataModule
from torchhawkes.trainers.lightning.module import HawkesModule


class Model(HawkesModule):
    """A Hawkes model and how it is trained.

    Args:
        num_types: Taken from the data.
        kernel: By default one learned exponential. A list is their sum.
        baseline: Starting rates, or a baseline that changes. By default from the data.
        adjacency: Starting weights, by target and source. By default from the data.
        network: Instead of those, a sparse, low-rank or community adjacency.
        mask: True where an edge is allowed.
        loss: By default the stratified LSE.
        learning_rate: The first step size, as a share of each parameter's natural size.
        halvings: How often the step size halves at least.
        tolerance: It halves further until the steps' noise costs less than this.
        impact: How a mark scales an event's effect. Name the mark in data.marks too.
        link: "relu" for inhibition.
        space: A spatial response. Name its coordinates in data.marks too.
        penalty: On the weights.
        start_from: A saved model to go on from, in place of the parts above.
    """

    def __init__(
        self,
        num_types: int,
        kernel: Kernel | list[Kernel] | None = None,
        baseline: float | list[float] | Baseline | None = None,
        adjacency: Any = None,
        mask: Any = None,
        loss: Loss | None = None,
        learning_rate: float = 0.05,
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
        adjacency = adjacency if network is None else network
        kernel = Sum(*kernel) if isinstance(kernel, list) else kernel
        parts = {"impact": impact, "link": link, "space": space}
        model = models.hawkes(num_types, kernel, baseline, adjacency, mask, **parts)
        model = model if start_from is None else models.saved_hawkes(start_from)
        super().__init__(model, loss, learning_rate, halvings, tolerance, penalty)


class Data(HawkesDataModule):
    """Events from a file, or else simulated.

    Args:
        path: Any file that read_events reads, or a store.
        time: The column of times, by name or by position from 0.
        type: The column of types.
        sequence: The column that tells independent sequences apart.
        unit: The unit of time, for dates.
        start: Where the window opens. By default at the first event.
        end: Where it closes. By default at the last event.
        header: Whether the first row holds names. By default this is detected.
        truth: The model to simulate, if there is no path.
        simulate_end: The length of that simulation.
        batch_size: Sequences in a minibatch, for the exact losses.
        steps_per_epoch: Minibatches in an epoch.
        seed: For the simulation and the order of the sequences.
        marks: Columns of numbers that the model needs.
        options: Further arguments of read_events, such as where or dayfirst.
        split: With several ranks, "samples" of all the data or "shards" of their own.
        validation: The share to hold out, and to score after each epoch as val_loss and val_nll.
        test: The share to hold out for the commands test and predict. By default they take all.
    """

    def __init__(
        self,
        path: str | None = None,
        time: int | str | list[int | str] = "time",
        type: int | str | None = None,
        sequence: int | str | None = None,
        unit: str = "day",
        start: float | str | None = None,
        end: float | str | None = None,
        header: bool | None = None,
        truth: Hawkes | None = None,
        simulate_end: float = 10_000,
        batch_size: int = 64,
        steps_per_epoch: int = 100,
        seed: int = 0,
        marks: list[int | str] | None = None,
        options: dict[str, Any] | None = None,
        split: str = "samples",
        validation: float | None = None,
        test: float | None = None,
    ) -> None:
        events: Any
        if path is not None and is_store(path):
            models.require_no_options(
                path,
                {"type": type, "sequence": sequence, "start": start, "end": end, **(options or {})},
            )
            events = Store(path)
        elif path is not None:
            events = read_events(
                path,
                time,
                type,
                sequence,
                marks or (),
                unit,
                start=start,
                end=end,
                header=header,
                **options or {},
            )
        elif truth is not None:
            events = truth.simulate(simulate_end, seed)
        else:
            raise ValueError("There is nothing to fit. Pass --data.path events.csv.")
        super().__init__(events, batch_size, steps_per_epoch, seed, split, validation, test)
        self.num_types, self.truth = events.num_types, truth if path is None else None


class CommandLine(LightningCLI):
    """``fit`` trains. ``validate``, ``test`` and ``predict`` take the model in a checkpoint."""

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.link_arguments("data.num_types", "model.num_types", apply_on="instantiate")
        for name, kind, words in (
            ("optimizer", OptimizerCallable, "A torch optimiser in place of Adam, such as SGD."),
            ("lr_scheduler", LRSchedulerCallable, "In place of the step size's own schedule."),
        ):
            parser.add_argument(f"--{name}", type=kind | None, help=words)
        parser.set_defaults(
            {
                "model.kernel": {"class_path": "torchhawkes.kernels.Exponential"},
                "model.loss": {"class_path": "torchhawkes.losses.StratifiedLSE"},
            }
        )

    def before_fit(self) -> None:
        given = self._prepare()
        self.model.build_optimizer = given["optimizer"]
        self.model.build_scheduler = given["lr_scheduler"]
        # A signal leaves this file, from which the same command goes on.
        name = hashlib.sha256(self.parser.dump(self.config).encode()).hexdigest()[:12]
        self.kept = Path(self.trainer.default_root_dir) / f"interrupted-{name}.ckpt"
        safeguarded(self.trainer, self.kept)
        if is_resumed := self.kept.exists():
            read_checkpoint(self.kept)
            self.config_init["fit"]["ckpt_path"] = str(self.kept)
        own = self.config["fit"]["trainer"]
        callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        for number, callback in enumerate(callbacks):
            if isinstance(callback, ProgressBar) and not own.get("callbacks"):
                callbacks[number] = progress_bar()
            elif isinstance(callback, SaveConfigCallback):
                callback.overwrite |= is_resumed
        self.trainer.loggers = [
            Metrics(x.save_dir, x.name, x._version) if type(x) is CSVLogger else x
            for x in self.trainer.loggers
        ]

    def before_validate(self) -> None:
        given = self.config_init[self.subcommand]
        if given["ckpt_path"]:
            warnings.filterwarnings("ignore", "The dirpath has changed")  # none is written now
            is_described = read_checkpoint(given["ckpt_path"])[KEY]["model"]
            parts = {} if is_described else {"model": self.model.model}
            self.model = HawkesModule.load_from_checkpoint(given["ckpt_path"], **parts)
        elif not all(own.is_set for own in quantities(self.model.model).values()):
            raise ValueError(
                f"{self.subcommand} needs a fitted model. Pass --ckpt_path, or a run's folder as "
                "--model.start_from."
            )
        self._prepare()
        require_float64(self.trainer.strategy.root_device)

    before_test = before_predict = before_validate

    def predict(self, **arguments: Any) -> None:
        arguments["return_predictions"] = True
        (columns,) = cast(list[dict[str, Any]], self.trainer.predict(**arguments))
        path = Path(self.trainer.log_dir or ".") / "predictions.csv"
        if self.trainer.is_global_zero:
            table = pl.DataFrame({name: as_numpy(values) for name, values in columns.items()})
            names = pl.Series(self.model.model.type_names).gather(table["type"])
            write_table(table.with_columns(type=names), path)
            print(f"Wrote {len(table):,} events' intensities to {path}")

    def _prepare(self) -> Any:
        """What every command does first. Returns the command's arguments."""
        given = self.config_init[self.subcommand]
        given["weights_only"] = True  # a checkpoint never runs its own code
        if asks_for_float32(self.config[self.subcommand]["trainer"]["precision"]):
            self.model.model.float()
        return given

    def fit(self, **arguments: Any) -> None:
        with signals.put_off():
            self.trainer.fit(**arguments)

    def _parse_ckpt_path(self) -> None:
        """Check the file. Ours hold no hyperparameters for the base class to read."""
        if path := self.config[self.config["subcommand"]].get("ckpt_path"):
            read_checkpoint(path)

    def after_fit(self) -> None:
        folder = Path(self.trainer.log_dir or ".")  # all processes take part in finding this
        if self.trainer.is_global_zero:
            result = self.model.result()
            result.model.double()
            result.warn()
            results.report(result, self.datamodule.events, self.datamodule.truth, folder)
            self.kept.unlink(missing_ok=True)


def main(arguments: list[str]) -> None:
    with quiet_lightning(), watching_ranks():
        # sys.argv stays whole, because Lightning starts further processes by running it again.
        warnings.filterwarnings("ignore", "LightningCLI's args parameter")
        warnings.filterwarnings("ignore", "Starting from v1.9.0, `tensorboardX`")
        try:
            CommandLine(
                Model,
                Data,
                args=arguments,
                trainer_defaults=trainer_defaults(),
                seed_everything_default=False,
                auto_configure_optimizers=False,
                parser_kwargs={"prog": "torchhawkes lightning", "exit_on_error": False},
            )
        except (MisconfigurationException, ArgumentError) as error:
            raise ValueError(str(error)) from error
