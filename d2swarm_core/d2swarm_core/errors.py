"""The one error that users see."""


class InputError(Exception):
    """Bad input. The text says what was wrong, where, the value seen and what to do; it is shown without traceback."""
