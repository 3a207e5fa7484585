"""The check of a head's losses, which names the input that made one NaN or infinite."""

from typing import Any

from torch import Tensor
from torch.library import custom_op

from torchhawkes.nn.batches import rounding
from torchhawkes.nn.batches.padded import refuse
from torchhawkes.ops.transforms import one_by_one


def checked_losses(
    terms: Tensor, hidden: Tensor, times: Tensor, marks: Tensor | None, mask: Tensor, is_exact: bool
) -> Tensor:
    """``terms``, ``[B, L + 1, 3]``, if they and the real hidden states are finite.

    With ``is_exact``, it warns if the times look rounded.
    """
    given = (own.detach() for own in (terms, hidden, times))
    return terms + _zero(*given, None if marks is None else marks.detach(), mask, is_exact)


# An op, which torch.compile calls as it is. Its result is used, so that it cannot be dropped.
@custom_op("torchhawkes::checked_losses", mutates_args=())
def _zero(
    terms: Tensor, hidden: Tensor, times: Tensor, marks: Tensor | None, mask: Tensor, is_exact: bool
) -> Tensor:
    if not terms.sum().isfinite():
        refuse("hidden", hidden, ~hidden.isfinite() & mask[..., None], "It must be finite.")
        if marks is not None and terms[..., :2].isfinite().all():
            fix = "It must be finite, and positive if the head started from positive marks alone."
            is_odd = ~marks.isfinite() | (marks <= 0)
            refuse("marks", marks, is_odd & ~terms[:, :-1, 2:].isfinite(), fix)
        fix = "The head's weights must be finite. If training diverged, lower the learning rate."
        refuse("The loss", terms.sum(2), ~terms.sum(2).isfinite(), fix)
    if is_exact:
        rounding.warn_of_grid(times, mask)
    return terms.new_zeros(())


@_zero.register_fake
def _(terms: Tensor, *others: Any) -> Tensor:
    return terms.new_zeros(())


_zero.register_vmap(one_by_one(_zero))
