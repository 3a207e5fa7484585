"""``experiment=topologies``, which writes a table instead of a model."""

from pathlib import Path

import polars as pl
from omegaconf import DictConfig

import torchhawkes as th
from torchhawkes.cli import configured
from torchhawkes.core.checks import whole_number
from torchhawkes.runtime.progress import progress
from torchhawkes.studies import topologies


def run(config: DictConfig, folder: Path) -> None:
    study = config.study
    configured.require_new(config, path := folder / "topologies.csv")
    sizes = [whole_number(f"study.{key}", study[key]) for key in ("workers", "samples", "size")]
    parts = topologies.regression(sizes[0], sizes[1], sizes[2], config.seed)
    names = progress(study.topologies, "Topologies")
    table = pl.DataFrame([topologies.compare(parts, name, study.tolerance) for name in names])
    print(f"Rounds until both residuals are below {study.tolerance:g}, by the rule for β:")
    for row in [table.columns, *table.rows()]:
        print(*(f"{cell:>12}" for cell in row))
    th.write_table(table, path)
    print(f"\nSaved in {folder}")
