"""An encoder and a head as one model."""
