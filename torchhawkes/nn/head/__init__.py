"""The point-process head, and the law of the next event."""
