"""A participant's log: plain lines in a file, and the same to whoever watches the run."""

import logging
import time
from contextlib import suppress
from pathlib import Path

LOGGER = logging.getLogger("qmrifit")
LOGGER.addHandler(logging.NullHandler())


class Journal:
    """With `live` off, as in a worker process, the lines are kept for the parent to show."""

    def __init__(self, path: Path, live: bool) -> None:
        self.path, self.live = path, live
        self.kept: list[tuple[int, str]] = []

    def log(self, level: int, message: str) -> None:
        # A full disk must not hide the message that says so.
        with suppress(OSError), self.path.open("a", encoding="utf-8", errors="replace") as file:
            file.write(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {logging.getLevelName(level):7} {message}\n")
        if self.live:
            LOGGER.log(level, "%s", message)
        else:
            self.kept.append((level, message))
