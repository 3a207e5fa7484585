"""Events on disk, which are read a piece at a time."""
