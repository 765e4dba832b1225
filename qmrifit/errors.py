"""The errors that users see as a message, never as a traceback."""

from collections.abc import Iterator
from contextlib import contextmanager


class QmrifitError(Exception):
    """Base of qmrifit's errors. The message names the file, the cause and the cure."""


class UsageError(QmrifitError):
    """The run cannot start: a wrong option, dataset or label (exit status 2)."""


class CollectionError(QmrifitError):
    """One collection cannot be fitted; the others go on (exit status 1)."""


@contextmanager
def refusing_unreadable_paths() -> Iterator[None]:
    """Even asking whether a path exists fails below a folder that may not be entered."""
    try:
        yield
    except OSError as error:
        raise UsageError(
            f"{error.filename}: {error.strerror}. Check the path, "
            "and the permissions of the folders above it."
        ) from None
