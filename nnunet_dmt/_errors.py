"""The one exception that users are meant to read."""


class DMTError(ValueError):
    """Bad input or a bad setup. The message names the file, the cause and the remedy."""
