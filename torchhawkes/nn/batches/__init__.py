"""Padded batches of sequences."""
