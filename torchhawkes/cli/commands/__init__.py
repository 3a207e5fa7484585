"""One command a file. Each has a ``main(arguments)``."""
