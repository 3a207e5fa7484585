"""Hydra config groups and LightningCLI presets, shipped as ``torchhawkes.configs``."""
