"""The errors that a caller is meant to handle."""


class InputError(ValueError):
    """Bad input, found before any file changed. The message is one line: the cause and the mend."""
