"""The qmrifit-example command."""

import argparse
import math
import shlex
from collections.abc import Callable, Sequence
from pathlib import Path

from qmrifit.simulate.example import (
    ANATOMY_SESSIONS,
    FURTHER_SESSIONS,
    SESSIONS,
    SHAPE,
    SNR,
    VOXEL_SIZE,
    is_example,
    write_example,
)
from qmrifit.simulate.labels import Anatomy
from qmrifit.version import __version__


def _at_least(lowest: float, kind: type[int] | type[float] = int) -> Callable[[str], float]:
    def convert(text: str) -> float:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not lowest <= value < math.inf:
            noun = "a whole number" if kind is int else "a number"
            raise argparse.ArgumentTypeError(f"needs {noun} of {lowest} or more, not {text!r}")
        return value

    return convert


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="qmrifit-example",
        description="Write a simulated BIDS dataset of every collection, with its true maps.",
    )
    add = parser.add_argument
    add("dir", type=Path, metavar="DIR", help="a new or empty folder, or an earlier example to write over")
    add("--participants", type=_at_least(1), default=1, metavar="N", help="how many (default: 1)")
    add(
        "--sessions",
        nargs="+",
        choices=[*SESSIONS, *FURTHER_SESSIONS],
        metavar="NAME",
        help=f"only these, of: {', '.join(SESSIONS)}; and, written only if named, "
        f"{', '.join(FURTHER_SESSIONS)}",
    )
    anatomy = parser.add_mutually_exclusive_group().add_argument
    anatomy(
        "--head",
        action="store_true",
        help="a real-looking head, made from the template that comes with the extra 'brain' "
        f"(default session: {' '.join(ANATOMY_SESSIONS)})",
    )
    anatomy(
        "--labels", type=Path, metavar="FILE", help="as --head, but with the anatomy of this label volume"
    )
    add(
        "--label-names",
        type=Path,
        metavar="TSV",
        help="the index and name of each of those labels (default: the TSV beside FILE)",
    )
    size = parser.add_mutually_exclusive_group().add_argument
    size(
        "--voxel-size",
        type=_at_least(0.01, float),
        metavar="MM",
        help=f"instead of --shape (default with --head and --labels: {VOXEL_SIZE:g})",
    )
    size(
        "--shape",
        nargs=3,
        type=_at_least(4),
        metavar=("X", "Y", "Z"),
        help=f"voxels across the head (default: {' '.join(map(str, SHAPE))})",
    )
    add(
        "--snr",
        type=_at_least(0, float),
        default=SNR,
        metavar="X",
        help=f"signal to noise in white matter, or 0 for no noise (default: {SNR:g})",
    )
    add("--seed", type=_at_least(0), default=0, metavar="N", help="of noise and participants (default: 0)")
    add("--version", action="version", version=f"%(prog)s {__version__}")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    args = parser.parse_args(argv)
    root: Path = args.dir
    if args.label_names and not args.labels:
        parser.error("--label-names names the labels of a volume. Give that with --labels.")
    try:
        if root.exists() and not root.is_dir():
            parser.error(f"{root} is a file. Name a new or empty folder.")
        if root.exists() and any(root.iterdir()) and not is_example(root):
            parser.error(
                f"{root} is not empty, and {parser.prog} did not write it. Name a new or empty folder."
            )
        write_example(
            root,
            args.participants,
            args.sessions,
            args.shape,
            args.snr or None,
            args.seed,
            head=args.head,
            anatomy=Anatomy.read(args.labels, args.label_names) if args.labels else None,
            voxel_size=args.voxel_size,
        )
    except ValueError as error:
        parser.error(str(error))
    except OSError as error:
        parser.error(f"cannot write {error.filename or root}: {error.strerror or error}.")
    except MemoryError:
        parser.error(
            "there is not enough memory for such images. Give a smaller --shape or a larger --voxel-size."
        )
    command = shlex.join(["qmrifit", str(root), str(root / "derivatives" / "qmrifit"), "participant"])
    command += " --brain" * args.head
    print(f"Wrote {root}, with its true maps in derivatives/truth. To fit it, run:\n\n  {command}")
    return 0
