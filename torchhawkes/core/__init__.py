"""What every part shares: parameters, state, checks and types."""
