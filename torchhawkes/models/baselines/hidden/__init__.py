"""Baselines with a random level that nobody sees, and that the likelihood integrates out."""
