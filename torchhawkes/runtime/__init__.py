"""Files, progress bars, signals and forks."""
