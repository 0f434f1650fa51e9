"""The errors that users see. Each message is one line that names the cause and, where there is one, the cure."""


class FcdccError(Exception):
    """Base of every error that bad input or an unusable set-up can cause."""


class ModelError(FcdccError):
    """The model cannot be found, read or run."""


class ClusterError(FcdccError):
    """The cluster cannot be described, started or used."""


class OptionError(FcdccError, ValueError):
    """An option is impossible, alone or with another."""


class InputError(FcdccError, ValueError):
    """One frame cannot be read, or does not fit the model."""


class TooLarge(InputError):
    """A frame or a request is past a stated size, or would not fit in the gateway's memory."""


def one_line(error: BaseException, limit: int = 300) -> str:
    """Another library's message, made fit to stand inside one of ours."""
    return " ".join(str(error).split())[:limit] or type(error).__name__


def printable(text: str, limit: int = 300) -> str:
    """Text from a file or a peer, with nothing left in it that a terminal would obey."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text[:limit])
