"""Numerical helpers for the families of kernels."""
