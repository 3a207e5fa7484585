"""``torchhawkes lightning``, on LightningCLI."""

import hashlib
import re
import warnings
from argparse import ArgumentError
from typing import Any

from lightning.pytorch import LightningDataModule
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.cli import (
    LightningArgumentParser,
    LightningCLI,
    LRSchedulerCallable,
    OptimizerCallable,
    SaveConfigCallback,
)
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.trainer.states import TrainerFn
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from torchhawkes.analysis.inference.tables import write_table
from torchhawkes.cli import results
from torchhawkes.cli.lightning import data, models
from torchhawkes.core.checks import require_float64
from torchhawkes.runtime import signals
from torchhawkes.trainers.lightning import places
from torchhawkes.trainers.lightning.building import (
    asks_for_float32,
    quiet_lightning,
    safeguarded,
    trainer_defaults,
    watching_ranks,
)
from torchhawkes.trainers.lightning.callbacks import Metrics, progress_bar
from torchhawkes.trainers.lightning.checkpoints import KEY, kind_of, read_checkpoint

MODELS = "HawkesModule, SequenceModule, CountModule, ConversionModule or FitModule"
# As the parser's own defaults, their arguments would pass on to any class that replaced them.
DEFAULTS = (
    *("--model=HawkesModule", "--model.kernel=torchhawkes.kernels.Exponential"),
    *("--model.loss=StratifiedLSE", "--data=torchhawkes.cli.lightning.data.Data"),
)
# Lines in which the parser lists the types that it tried.
NOISE = re.compile(
    r"Union subtypes|Subtypes:|Errors:|NoneType'>$|Given value( type|: N)|Expected a path"
)


class KeepResults(SaveConfigCallback):
    """Saves the config, unless that or the results would replace those of an earlier run."""

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        if self.already_saved:
            return
        folder, names = trainer.log_dir, (self.config_filename, results.MODEL, "summary.json")
        found = [name for name in names if places.exists(f"{folder}/{name}")]
        if (found := trainer.strategy.broadcast(found)) and not self.overwrite:
            raise ValueError(
                f"{folder} holds an earlier {found[0]}. Pass another --trainer.default_root_dir."
            )
        if trainer.is_global_zero:
            text = self.parser.dump(self.config, skip_unset=False)
            places.write(f"{folder}/{self.config_filename}", text.encode())
        self.already_saved = True


class CommandLine(LightningCLI):
    """``fit`` trains. ``validate``, ``test`` and ``predict`` take the model in a checkpoint."""

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_lightning_class_args(self.trainer_class, "trainer")
        parser.set_defaults({f"trainer.{name}": x for name, x in self.trainer_defaults.items()})
        for key, kinds, default, words in (
            ("model", models.Recipe, models.HawkesModule, MODELS),
            ("data", LightningDataModule, data.Data, "Data, CountData or ClickData"),
        ):
            parser.add_subclass_arguments(
                kinds,
                key,
                fail_untyped=False,
                help=f"{words}. --{key}.help {default.__name__} lists the flags of that default.",
            )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        for source, target in (("num_types", "num_types"), ("num_inputs", "inputs")):
            path = f"model.init_args.encoder.init_args.{target}"
            parser.link_arguments(f"data.{source}", path, apply_on="instantiate")
        for name, kind, words in (
            ("optimizer", OptimizerCallable, "A torch optimiser in place of Adam, such as SGD."),
            ("lr_scheduler", LRSchedulerCallable, "In place of the step size's own schedule."),
        ):
            parser.add_argument(f"--{name}", type=kind | None, help=words)

    def _parse_ckpt_path(self) -> None:
        """Ours hold no hyperparameters for the base class to read."""

    def instantiate_classes(self) -> None:
        self.config_init = self.parser.instantiate(self.config)
        self.given = given = self.config_init[self.subcommand]
        given["weights_only"] = True  # a checkpoint never runs its own code
        self.trainer, self.recipe = self.instantiate_trainer(), given["model"]
        self.trainer.loggers = [
            Metrics(x.save_dir, x.name, x._version) if type(x) is CSVLogger else x
            for x in self.trainer.loggers
        ]
        path = None if self.subcommand == "fit" else self._checkpoint()
        checkpoint = path and read_checkpoint(path)
        if checkpoint and (kind := kind_of(checkpoint)) != self.recipe.builds.kind:
            self.recipe = models.BY_KIND[kind]()
        self.source = given["data"] if isinstance(given["data"], data.Source) else None
        if self.source and not isinstance(self.source, reads := self.recipe.reads):
            raise ValueError(
                f"A {type(self.recipe).__name__} takes --data {reads.__name__}, and no "
                f"{type(self.source).__name__}. The models are {MODELS}."
            )
        self.datamodule = self.recipe.datamodule(self.source) if self.source else given["data"]
        if checkpoint:
            others = self.recipe.beside(checkpoint[KEY]["model"], self._new_module)
            self.model = self.recipe.builds.load_from_checkpoint(path, **others)
            given["ckpt_path"] = None
        else:
            self.model = self._new_module()
            if self.subcommand != "fit" and not self.recipe.is_fitted(self.model):
                raise ValueError(
                    f"{self.subcommand} needs a fitted model. Pass --ckpt_path, or a run's folder "
                    "as --model.start_from."
                )
        if asks_for_float32(self.config[self.subcommand]["trainer"]["precision"]):
            self.model.model.float()

    def _new_module(self) -> Any:
        optimisation = {name: self.given[name] for name in ("optimizer", "lr_scheduler")}
        return self.recipe.module(self.datamodule, self.source, **optimisation)

    def _checkpoint(self) -> Any:
        """The file that ``--ckpt_path`` means, which may be a word such as ``last``."""
        stage = TrainerFn(self.subcommand)
        find = self.trainer._checkpoint_connector._parse_ckpt_path
        return self.given["ckpt_path"] and find(stage, self.given["ckpt_path"], True, False)

    def before_fit(self) -> None:
        # A signal leaves this file, from which the same command goes on.
        name = hashlib.sha256(self.parser.dump(self.config).encode()).hexdigest()[:12]
        self.kept = f"{self.trainer.default_root_dir}/interrupted-{name}.ckpt"
        safeguarded(self.trainer, None if self.trainer.fast_dev_run else self.kept)  # type: ignore[attr-defined]
        if is_resumed := places.exists(self.kept):
            self.given["ckpt_path"] = self.kept
        own = self.config["fit"]["trainer"]
        callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        for number, callback in enumerate(callbacks):
            if isinstance(callback, ProgressBar) and not own.get("callbacks"):
                callbacks[number] = progress_bar()
            elif isinstance(callback, SaveConfigCallback):
                callback.overwrite |= is_resumed

    def fit(self, **arguments: Any) -> None:
        with signals.put_off():
            self.trainer.fit(**arguments)

    def after_fit(self) -> None:
        self.model.keep_best()
        if (place := self._folder()) is not None:
            with places.staged(place) as folder:
                self.recipe.save(self.model, self.datamodule, self.source, folder)
                results.announce(place, (folder / results.REPORT).exists())
            places.remove(self.kept)

    def before_validate(self) -> None:
        require_float64(self.trainer.strategy.root_device)
        if self.source is not None:
            self.recipe.before_scoring(self.model, self.datamodule, self.source)

    before_test = before_predict = before_validate

    def predict(self, **arguments: Any) -> None:
        arguments["return_predictions"] = True
        predictions = self.trainer.predict(**arguments)
        if (place := self._folder()) is not None:
            with places.staged(place) as folder:
                table = self.recipe.table(self.model, predictions)
                write_table(table, folder / "predictions.csv")
            print(f"Wrote {len(table):,} rows to {place}/predictions.csv")

    def _folder(self) -> str | None:
        """Where this process writes results, if it does. All processes take part in finding it."""
        folder, is_trial = self.trainer.log_dir or ".", self.trainer.fast_dev_run  # type: ignore[attr-defined]
        return folder if self.trainer.is_global_zero and not is_trial else None


def main(arguments: list[str]) -> None:
    if arguments and arguments[0] in CommandLine.subcommands():
        arguments = [arguments[0], *DEFAULTS, *arguments[1:]]
    with quiet_lightning(), watching_ranks():
        # sys.argv stays whole, because Lightning starts further processes by running it again.
        warnings.filterwarnings("ignore", "LightningCLI's args parameter")
        warnings.filterwarnings("ignore", "Starting from v1.9.0, `tensorboardX`")
        try:
            CommandLine(
                args=arguments,
                save_config_callback=KeepResults,
                trainer_defaults=trainer_defaults(),
                seed_everything_default=False,
                auto_configure_optimizers=False,
                load_from_checkpoint_support=False,
                parser_kwargs={"prog": "torchhawkes lightning", "exit_on_error": False},
            )
        except (MisconfigurationException, ArgumentError) as error:
            lines = {own.strip(): 0 for own in str(error).splitlines() if not NOISE.search(own)}
            raise ValueError(" ".join(lines) or str(error)) from error
