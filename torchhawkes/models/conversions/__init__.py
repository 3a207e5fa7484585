"""Clicks that excite each other, and convert after a delay."""
