"""Draws of a model's parameters, given the events."""
