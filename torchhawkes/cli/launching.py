"""Running a command under Hydra, once or as a sweep."""

import contextlib
import dataclasses
import importlib
import math
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, InstantiationException, OverrideParseException
from hydra.experimental.callback import Callback
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from torchhawkes.cli import folders, migrations, sweeps
from torchhawkes.cli.arguments import lenient_argparse, prepared
from torchhawkes.cli.memory import within_memory
from torchhawkes.runtime import signals

Run = Callable[[DictConfig, Path], float | None]

_sweeps: list[Path] = []  # Hydra builds the callback that finds the folder, and keeps it to itself


class NoteFolder(Callback):
    def on_multirun_start(self, config: DictConfig, **others: Any) -> None:
        _sweeps.append(Path(config.hydra.sweep.dir))


def launch(command: str, run: Run, arguments: list[str]) -> None:
    """Call ``run`` with the config and the folder of each job that ``arguments`` ask for."""
    job = _Job(run, list(sys.argv), owns=command != "convert")  # a store takes its folder's place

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
    owns: bool
    failure: BaseException | None = None

    def __call__(self, config: DictConfig) -> float | None:
        folder = Path(HydraConfig.get().runtime.output_dir)
        owned = folders.owned(folder) if self.owns else contextlib.nullcontext()
        if HydraConfig.get().mode == hydra.types.RunMode.MULTIRUN:
            with owned:
                return self._in_sweep(config, folder)
        try:
            # Lightning starts further processes by running the whole command again.
            with owned, mock.patch.object(sys, "argv", self.argv):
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
        with signals.unmasked(), within_memory():
            return self.run(config, folder)

    def _in_sweep(self, config: DictConfig, folder: Path) -> float:
        """The run may be in another process, so its record goes into its folder."""
        record = sweeps.Record(folder, list(HydraConfig.get().overrides.task))
        if not config.overwrite and (done := record.finished()) is not None:
            return done
        record.write("It did not finish.")
        try:
            score = self._run(config, folder)
        except Exception as error:
            is_plain = isinstance(_cause(error), ValueError | OSError)
            record.write(str(_cause(error)) if is_plain else repr(error))
            return math.inf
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
        raise ValueError(f"{reason} (See torchhawkes {command} --help.)") from error
