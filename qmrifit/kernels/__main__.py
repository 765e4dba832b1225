"""`python -m qmrifit.kernels`: compile every kernel for this CPU now, so that no run waits for it."""

import argparse
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from qmrifit.kernels.cache import PREBUILT, cache_folder
from qmrifit.kernels.native import kernel_names
from qmrifit.running.resources import allowed_cores


def _compile(kernel: str) -> bool:
    """In a process of its own, because numba compiles one function at a time."""
    load = "import sys; from qmrifit.kernels.native import load; load(sys.argv[1])"
    return subprocess.run([sys.executable, "-c", load, kernel]).returncode == 0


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
    kernels = kernel_names()
    with ThreadPoolExecutor(allowed_cores()) as pool:
        failed = [kernel for kernel, done in zip(kernels, pool.map(_compile, kernels)) if not done]
    if failed:
        parser.exit(1, f"These kernels did not compile: {', '.join(failed)}.\n")
    print(f"{len(kernels)} kernels are ready in {folder}.")


if __name__ == "__main__":
    main()
