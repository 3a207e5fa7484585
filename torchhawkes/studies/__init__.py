"""The papers' experiments, and the truths that they simulate."""
