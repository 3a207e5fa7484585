"""Runs of ``torchhawkes fit`` that are no plain fit of a Hawkes model."""
