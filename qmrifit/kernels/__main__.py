"""`python -m qmrifit.kernels`: compile every kernel now, so that no run waits for it."""

import argparse
import os

from qmrifit.engine.builders import CompileError
from qmrifit.engine.cache import PREBUILT, cache_folder, read_object
from qmrifit.engine.machine import X86_LEVELS, host_level
from qmrifit.engine.resources import allowed_cores
from qmrifit.kernels import all_kernels


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m qmrifit.kernels", description="Compile every kernel for this CPU."
    )
    parser.add_argument(
        "--prebuilt",
        action="store_true",
        help=f"for all users of this installation, and for x86-64-v2, v3 and v4, into {PREBUILT}",
    )
    prebuilt, levels = parser.parse_args().prebuilt, [host_level()]
    if prebuilt:
        os.umask(0o022)
        try:
            PREBUILT.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            parser.error(f"cannot write {PREBUILT} ({error.strerror}). Leave out --prebuilt.")
        os.environ["QMRIFIT_CACHE_DIR"] = str(PREBUILT)
        levels = list(X86_LEVELS) if host_level().startswith("x86-64") else levels
    folder = cache_folder()
    if prebuilt and folder != PREBUILT:
        parser.error(f"{PREBUILT} must be yours, and writable by you alone. Or leave out --prebuilt.")
    if folder is None:
        parser.error("there is no private folder to keep them in. Name one in QMRIFIT_CACHE_DIR.")
    kernels = all_kernels()
    builds = {(kernel, level): kernel.build(level, allowed_cores()) for kernel in kernels for level in levels}
    faults = {}
    for (kernel, level), build in builds.items():
        try:
            build.result()
        except CompileError as error:
            faults[kernel.name] = str(error)
            continue
        if not any(read_object(place / kernel.file_name(level)) for place in (folder, PREBUILT)):
            faults[kernel.name] = f"{folder} cannot be written"
    if faults:
        causes = "".join(f"{name}: {cause}\n" for name, cause in faults.items())
        parser.exit(1, f"{causes}{len(faults)} of {len(kernels)} kernels could not be kept.\n")
    print(f"{len(kernels)} kernels are ready in {folder}.")


if __name__ == "__main__":
    main()
