"""Fitting a model of conversions."""
