"""Fitting counts per interval, by imputing their times."""
