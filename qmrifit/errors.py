"""The errors that users see as a message, never as a traceback."""


class QmrifitError(Exception):
    """Base of qmrifit's errors. The message names the file, the cause and the cure."""


class UsageError(QmrifitError):
    """The run cannot start: a wrong option, dataset or label (exit status 2)."""


class CollectionError(QmrifitError):
    """One collection cannot be fitted; the others go on (exit status 1)."""
