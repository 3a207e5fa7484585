"""From the cells that hold times to one axis of numbers."""
