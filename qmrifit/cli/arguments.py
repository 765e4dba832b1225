"""The command's arguments."""

import argparse
import atexit
import gc
import os
import sys
from collections.abc import Sequence
from typing import Any

from qmrifit.cli.console import tolerate_any_console
from qmrifit.version import __version__


class _ListMethods(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_arguments: Any, **_options: Any) -> None:
        from qmrifit.methods.manual import describe_methods

        print(describe_methods())
        parser.exit()


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="qmrifit",
        usage="qmrifit BIDS_DIR OUT_DIR {participant,group} [options]",
        description="Find a BIDS dataset's quantitative MRI collections, fit them, "
        "and write the maps as a derivative.",
        epilog="Every long option also takes its _ spelling. Exit status: 0, everything was fitted; 1, a "
        "collection failed and the rest was written; 2, wrong usage or nothing to fit.",
        allow_abbrev=False,
    )
    parser.add_argument("bids_dir", metavar="BIDS_DIR", help="the raw dataset, which is only read")
    parser.add_argument(
        "out_dir", metavar="OUT_DIR", help="the derivative dataset, usually BIDS_DIR/derivatives/qmrifit"
    )
    parser.add_argument(
        "analysis_level",
        choices=("participant", "group"),
        help="fit each participant, or summarise their maps",
    )
    group = parser.add_argument_group("what to fit")

    def add(name: str, text: str, *aliases: str, **settings: Any) -> None:
        """Every default is None, so that only what was typed overrules --config."""
        if not {"metavar", "choices", "action"} & settings.keys():
            settings["action"] = "store_true"
        settings |= {"dest": name.replace("-", "_"), "default": None}
        group.add_argument(
            f"--{name}", *(alias for alias in aliases if len(alias) == 2), help=text, **settings
        )
        spellings = {
            f"--{word.replace(*swap)}" for word in (name, *aliases) for swap in ("-_", "_-") if len(word) > 2
        }
        if hidden := sorted(spellings - {f"--{name}"}):
            group.add_argument(*hidden, help=argparse.SUPPRESS, **settings)

    many: dict[str, Any] = {"nargs": "+", "action": "extend"}
    add("participant-label", "only these participants, with or without sub-", metavar="LABEL", **many)
    add("session-label", "only these sessions, with or without ses-", metavar="LABEL", **many)
    add("bids-filter-file", "select files by entities, as in the NiPreps apps", metavar="FILE")
    add("method", "only these methods, and what they depend on", metavar="NAME", **many)
    add("dry-run", "print the plan and what is up to date, and write nothing")
    add("json", "with --dry-run, print the plan as JSON")

    group = parser.add_argument_group("how to fit")
    add(
        "set",
        "supply or overrule a sidecar value (JSON); repeatable",
        metavar="SUFFIX.Key=VALUE",
        action="append",
    )
    add(
        "option",
        "a method's setting; repeatable, see --list-methods",
        metavar="METHOD.name=VALUE",
        action="append",
    )
    add("config", "options from a TOML file, such as one that a run recorded in OUT_DIR/logs", metavar="FILE")
    add(
        "mask",
        "auto (the default) leaves out air only; none fits every voxel; "
        "masks of your own come from --derivatives",
        metavar="{auto,none}",
    )
    add(
        "b1",
        "the transmit map to use: auto (the default), none, or a suffix such as TB1AFI",
        metavar="CHOICE",
    )
    add(
        "derivatives",
        "take masks, TB1map, T1map, segmentations and preprocessed DWI from here",
        metavar="DIR",
        **many,
    )
    add("register", "rigidly align the separately acquired scans that feed one map")
    add("uncertainty", "also write standard-error and residual maps")
    add("denoise", "denoise each collection's images together by MP-PCA, before the fit")
    add("unring", "remove Gibbs ringing before the fit")

    group = parser.add_argument_group("the brain (needs the [brain] extra)")
    add("brain", "find the brain and its tissues, calibrate PD, and give the group table tissue rows")
    add(
        "output-spaces",
        "also write the maps in a template's space, such as MNI152NLin2009aSym:res-2; implies --brain",
        metavar="SPACE",
        **many,
    )
    add(
        "atlas",
        "labels in the template's space, as regions of the group table; implies --brain",
        metavar="FILE",
        **many,
    )

    group = parser.add_argument_group("resources")
    add(
        "nprocs",
        "cores to use, also spelt --nthreads and --n_cpus (default: all that are allowed)",
        "n_cpus",
        "nthreads",
        metavar="N",
        type=int,
    )
    add("omp-nthreads", "the most cores that one participant may use", metavar="N", type=int)
    add(
        "mem-mb",
        "memory to use, in MB or as in 8G, also spelt --mem; larger images go through scratch files "
        "(default: all that is allowed)",
        "mem",
        metavar="SIZE",
    )
    add("work-dir", "the folder for those scratch files (default: OUT_DIR/logs)", "-w", metavar="DIR")
    add("scheduler", "send participants to the Dask scheduler at this address", metavar="ADDRESS")
    add("slurm", "send participants to Dask workers started as SLURM jobs")
    add("slurm-queue", "their partition", metavar="NAME")
    add("slurm-account", "their account", metavar="NAME")
    add("slurm-time", "their time limit", metavar="HH:MM:SS")
    add("slurm-workers", "how many to start", metavar="N", type=int)

    group = parser.add_argument_group("validation")
    add("skip-bids-validation", "do not validate; also spelt --skip_bids_validator", "skip_bids_validator")
    add("full-validation", "run the full validator, not only the check of names (needs the [validate] extra)")
    add("strict-validation", "stop if the validator finds an error; uses the full one where it is installed")

    group = parser.add_argument_group("output")
    add("strict-schema", "move the arrays that the validator rejects into VaryingParameters")
    add("link-raw", "add relative links to the maps in the raw dataset")
    add("overwrite", "fit again what is up to date")
    add("no-report", "write no HTML report")
    add("notrack", "accepted as in fMRIPrep; qmrifit never tracks its use")
    add("verbose", "say more", "-v")
    add("quiet", "show errors only", "-q")
    group.add_argument(
        "--list-methods",
        "--list_methods",
        action=_ListMethods,
        nargs=0,
        help="describe each method and its settings",
    )
    group.add_argument("--version", action="version", version=f"qmrifit {__version__}")
    return parser


def _keep_freed_memory() -> None:
    """glibc would hand each slab's arrays back to the system, and have their pages cleared for the next."""
    import ctypes

    trim_threshold, mmap_threshold = -1, -3
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(mmap_threshold, 8 << 20)
        mallopt(trim_threshold, 64 << 20)


def main(argv: Sequence[str] | None = None) -> int:
    tolerate_any_console()
    arguments = vars(build_parser().parse_args(argv))
    is_new_process = "numpy" not in sys.modules
    if is_new_process:
        # qmrifit runs its own threads. Those of BLAS would only spin beside them.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        # Imports make many objects and no garbage. They need not be looked through now, later or at the end.
        gc.disable()
        atexit.register(gc.freeze)
    from qmrifit.cli.terminal import run_command

    if is_new_process:
        gc.freeze()
        gc.set_threshold(50_000)
        gc.enable()
        _keep_freed_memory()
    return run_command(arguments)
