"""The error and the warning that stopwise addresses to its user."""


class StopwiseError(ValueError):
    """Something the user can put right. The message names the cause and the remedy, so commands print it alone."""


class StopwiseWarning(UserWarning):
    """A result was computed, but there is a reason to doubt it."""
