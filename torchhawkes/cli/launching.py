"""Running a command under Hydra, once or as a sweep."""

import contextlib
import copy
import dataclasses
import importlib
import math
import os
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, InstantiationException, OverrideParseException
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, open_dict
from omegaconf.errors import OmegaConfBaseException

from torchhawkes.cli import configured, folders, migrations, processes, searches, sweeps
from torchhawkes.cli.arguments import flags_among, lenient_argparse, prepared
from torchhawkes.cli.memory import within_memory
from torchhawkes.runtime import signals

Run = Callable[[DictConfig, Path], float | None]

_sweeps: list[sweeps.Sweep] = []  # Hydra builds the callback, and keeps it to itself


class NoteFolder(Callback):
    def on_multirun_start(self, config: DictConfig, **others: Any) -> None:
        is_search = "optuna" in config.hydra.sweeper._target_
        _sweeps.append(sweeps.Sweep(Path(config.hydra.sweep.dir).absolute(), is_search))
        if is_search:
            searches.prepare(config)


def launch(command: str, run: Run, arguments: list[str]) -> None:
    """Call ``run`` with the config and the folder of each job that ``arguments`` ask for."""
    job = _Job(run, list(sys.argv), [command, *flags_among(arguments)])

    @hydra.main(config_path="pkg://torchhawkes.configs", config_name=command, version_base="1.3")
    def task(config: DictConfig) -> float | None:
        return job(config)

    # Hydra reads sys.argv itself, and prints its own tracebacks unless asked to raise.
    argv = mock.patch.object(sys, "argv", [f"torchhawkes {command}", *prepared(arguments)])
    loud = mock.patch.dict(os.environ, HYDRA_FULL_ERROR="1")
    failures: list[str] = []
    try:
        with _in_plain_words(command), argv, loud, lenient_argparse():
            task()
    finally:  # even a sweep that broke off has its table
        while _sweeps:
            failures += sweeps.conclude(_sweeps.pop())
    if job.failure is not None:
        raise ValueError(str(job.failure)) from job.failure
    if failures:
        raise ValueError(" ".join(failures))


@dataclasses.dataclass
class _Job:
    """It keeps errors from Hydra, which would add lines of its own, and end a sweep."""

    run: Run
    argv: list[str]
    command: list[str]  # with its flags, for a run that needs a process of its own
    failure: BaseException | None = None

    def __call__(self, config: DictConfig) -> float | None:
        folder = Path(HydraConfig.get().runtime.output_dir)
        if HydraConfig.get().mode == hydra.types.RunMode.MULTIRUN:
            with contextlib.nullcontext() if processes.are_several(config) else self._owned(folder):
                return self._for_each_seed(config, folder)
        try:
            # Lightning starts further processes by running the whole command again.
            with self._owned(folder), mock.patch.object(sys, "argv", self.argv):
                return self._run(config, folder)
        except (ValueError, OSError, InstantiationException) as error:
            self.failure = _cause(error)
            with contextlib.suppress(OSError):
                folder.rmdir()  # only if a mistake left it empty
        return None

    def _run(self, config: DictConfig, folder: Path) -> float | None:
        migrations.upgrade(config)
        modules = config.get("imports") or []
        for name in [modules] if isinstance(modules, str) else modules:
            try:
                importlib.import_module(name)
            except ImportError as error:
                raise ValueError(f"imports: {error}. Put its folder on PYTHONPATH.") from None
        if HydraConfig.get().job.chdir:
            configured.anchor_paths(config, Path(HydraConfig.get().runtime.cwd))
        with signals.unmasked(), within_memory():
            return self.run(config, folder)

    def _owned(self, folder: Path) -> contextlib.AbstractContextManager[None]:
        is_store = self.command[0] == "convert"  # which takes its folder's place
        return contextlib.nullcontext() if is_store else folders.owned(folder)

    def _for_each_seed(self, config: DictConfig, folder: Path) -> float:
        """A trial of a search is the mean over its seeds, each of which has a folder."""
        words = list(HydraConfig.get().overrides.task)
        with open_dict(config):
            seeds = config.pop(searches.SEEDS, None)
        if seeds is None:
            return self._in_sweep(config, sweeps.Record(folder, words))
        words, scores = [word for word in words if not word.startswith(f"+{searches.SEEDS}=")], []
        for seed in seeds:
            (own := copy.deepcopy(config)).seed = seed
            record = sweeps.Record(folder / f"seed_{seed}", [*words, f"seed={seed}"])
            scores.append(self._in_sweep(own, record))
        return sum(scores) / len(scores)

    def _in_sweep(self, config: DictConfig, record: sweeps.Record) -> float:
        """The run may be in another process, so its record goes into its folder."""
        if not config.overwrite and (done := record.finished()) is not None:
            return done
        record.write("It did not finish.")
        try:
            if processes.are_several(config):
                score = processes.run([*self.command, *record.overrides], record.folder)
            else:
                score = self._run(config, record.folder)
        except Exception as error:
            is_plain = isinstance(_cause(error), ValueError | OSError)
            record.write(str(_cause(error)) if is_plain else repr(error))
            return math.inf
        score = score if score is not None and math.isfinite(score) else None
        record.write(None, score)
        return math.inf if score is None else score


def _cause(error: Exception) -> BaseException:
    return (isinstance(error, InstantiationException) and error.__cause__) or error


@contextlib.contextmanager
def _in_plain_words(command: str) -> Iterator[None]:
    try:
        yield
    except OverrideParseException as error:
        raise ValueError(
            f"Cannot parse {error.override!r}. Write key=value, and put a value with commas, "
            "brackets or other signs in quotes: \"data.path='a (1).csv'\"."
        ) from error
    except (HydraException, OmegaConfBaseException) as error:
        reason = str(error).split("Config search path")[0].split("full_key")[0]
        if "'hydra/launcher/" in reason or "'hydra/sweeper/" in reason:
            raise ValueError(f"{reason} Its plugins come with pip install '.[sweep]'.") from error
        if key := re.search(r"Could not override '(trainer|loss)\.", reason):
            raise ValueError(
                f"{reason.splitlines()[0]} That {key[1]} has no such key. Name one that has, as in "
                "trainer=lightning trainer.max_epochs=5, or add the key with a plus."
            ) from error
        raise ValueError(f"{reason} (See torchhawkes {command} --help.)") from error
