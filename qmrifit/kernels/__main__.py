"""`python -m qmrifit.kernels`: compile every kernel for this CPU now, so that no run waits for it."""

import argparse
import logging
import os
from concurrent.futures import ThreadPoolExecutor

from qmrifit.engine.cache import PREBUILT, cache_folder
from qmrifit.engine.native import kernel_names, load
from qmrifit.engine.resources import allowed_cores


class _Failures(logging.StreamHandler):
    """A run only warns of a kernel that cannot be kept. Here, keeping it is the whole job."""

    count = 0

    def emit(self, record: logging.LogRecord) -> None:
        self.count += 1
        super().emit(record)


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m qmrifit.kernels", description="Compile every kernel for this CPU."
    )
    parser.add_argument(
        "--prebuilt", action="store_true", help=f"for all users of this installation, into {PREBUILT}"
    )
    prebuilt = parser.parse_args().prebuilt
    if prebuilt:
        os.umask(0o022)
        try:
            PREBUILT.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            parser.error(f"cannot write {PREBUILT} ({error.strerror}). Leave out --prebuilt.")
        os.environ["QMRIFIT_CACHE_DIR"] = str(PREBUILT)
    folder = cache_folder()
    if prebuilt and folder != PREBUILT:
        parser.error(f"{PREBUILT} must be yours, and writable by you alone. Or leave out --prebuilt.")
    if folder is None:
        parser.error("there is no private folder to keep them in. Name one in QMRIFIT_CACHE_DIR.")
    failures = _Failures()
    failures.setLevel(logging.WARNING)
    logging.getLogger("qmrifit").addHandler(failures)
    # Each thread waits for a compiler process of its own.
    with ThreadPoolExecutor(allowed_cores()) as pool:
        kernels = list(pool.map(load, kernel_names()))
    if failures.count:
        parser.exit(1, f"{failures.count} of {len(kernels)} kernels could not be kept.\n")
    print(f"{len(kernels)} kernels are ready in {folder}.")


if __name__ == "__main__":
    main()
