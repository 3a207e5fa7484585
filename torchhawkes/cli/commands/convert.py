"""``torchhawkes convert``."""

import contextlib
from pathlib import Path

from omegaconf import DictConfig

import torchhawkes as th
from torchhawkes.cli import inputs
from torchhawkes.cli.launching import launch


def main(arguments: list[str]) -> None:
    launch("convert", run, arguments)


def run(config: DictConfig, folder: Path) -> None:
    from torchhawkes.analysis.report.page import describe

    if config.data.path is None:
        raise ValueError("There is nothing to convert. Pass data.path=events.csv.")
    path, options, _ = inputs.data(config)
    assert path is not None
    rounded = [options.pop(name, None) for name in ("resolution", "rounding")]
    if "counts" in options or any(rounded):
        raise ValueError("A store holds exact times. Leave out data=counts and data.resolution.")
    if options.pop("categories", None):
        raise ValueError("A store holds no labels. Give categories as numbers, in data.marks.")
    with contextlib.suppress(OSError):
        folder.rmdir()  # Hydra has made it, and it goes only if it is empty
    store = th.convert(path, folder, overwrite=config.overwrite, **options)
    print(f"{describe(store)}\nSaved in {folder}. Fit it with torchhawkes fit data.path={folder}")
