"""The report: one page about a fit, and the rows of its estimates."""
