"""The exception that users are meant to read, and the kinds of it that a batch tells apart."""


class DMTError(ValueError):
    """Bad input or a bad setup. The message names the file, the cause and the remedy."""


class PassingError(DMTError):
    """The same attempt may succeed later, as when memory is short."""


class TooLargeError(PassingError):
    """A case does not fit the memory in one piece. It may in blocks."""


class DeviceFullError(PassingError):
    """The network does not fit its device just now, whatever the case."""


class DeviceError(DMTError):
    """The network's device has failed. No case can succeed until the process starts anew."""
