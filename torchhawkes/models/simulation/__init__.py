"""Exact simulation: by generations of children, by a queue, or with a link by thinning."""
