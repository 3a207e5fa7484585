"""``torchhawkes lightning``, on LightningCLI."""

import hashlib
import warnings
from argparse import ArgumentError
from pathlib import Path
from typing import Any

from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI, SaveConfigCallback
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from torchhawkes import interrupts
from torchhawkes.cli import models, results
from torchhawkes.data import Store, read_events
from torchhawkes.data.store.store_files import is_store
from torchhawkes.kernels import Kernel, Sum
from torchhawkes.losses import Loss
from torchhawkes.losses.penalties import Penalty
from torchhawkes.models import Hawkes, marks
from torchhawkes.models.adjacency import Adjacency
from torchhawkes.models.baselines import Baseline
from torchhawkes.models.space import Space
from torchhawkes.trainers.lightning.building import (
    quiet_lightning,
    safeguarded,
    trainer_defaults,
    watching_ranks,
)
from torchhawkes.trainers.lightning.callbacks import Metrics, progress_bar
from torchhawkes.trainers.lightning.checkpoints import read_checkpoint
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
        super().__init__(events, batch_size, steps_per_epoch, seed, split)
        self.num_types, self.truth = events.num_types, truth if path is None else None


class CommandLine(LightningCLI):
    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        return {"fit": LightningCLI.subcommands()["fit"]}

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.link_arguments("data.num_types", "model.num_types", apply_on="instantiate")
        parser.set_defaults(
            {
                "model.kernel": {"class_path": "torchhawkes.kernels.Exponential"},
                "model.loss": {"class_path": "torchhawkes.losses.StratifiedLSE"},
            }
        )

    def before_fit(self) -> None:
        self.config_init["fit"]["weights_only"] = True  # a checkpoint never runs its own code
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

    def fit(self, **arguments: Any) -> None:
        with interrupts.put_off():
            self.trainer.fit(**arguments)

    def _parse_ckpt_path(self) -> None:
        """Check the file. Ours hold no hyperparameters for the base class to read."""
        if path := self.config["fit"].get("ckpt_path"):
            read_checkpoint(path)

    def after_fit(self) -> None:
        folder = Path(self.trainer.log_dir or ".")  # all processes take part in finding this
        if self.trainer.is_global_zero:
            result = self.model.result()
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
