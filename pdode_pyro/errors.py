"""The one error that users are expected to meet."""


class InputError(ValueError):
    """Input that cannot be used. The message says where, what, and what to do about it."""
