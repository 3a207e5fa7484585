"""Times for events that are known only up to an interval."""
