"""The parameters from which parts and trainers of your own are built."""

from torchhawkes.core.parameters import NonNegative, Onset, Positive, Quantity, Role, learned

__all__ = ["NonNegative", "Onset", "Positive", "Quantity", "Role", "learned"]
