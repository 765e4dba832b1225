"""Keeps the findings of the motion check, so that it runs once for each fit."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from qmrifit.atomic import write_file
from qmrifit.derivatives import layout, records
from qmrifit.options import Options
from qmrifit.report.fits import Fit
from qmrifit.toolkit.job import OWN, ParticipantPlan


def _path(out_dir: Path, participant: str) -> Path:
    return layout.lock_path(out_dir, participant).with_name("motion.json")


def known_motion(out_dir: Path, participant: str, fits: Sequence[Fit]) -> dict[str, list[str]]:
    """The warnings of each fit that was checked as it is now, by the fit's name."""
    try:
        kept: dict[str, Any] = json.loads(_path(out_dir, participant).read_bytes())
        return {
            fit.name: kept[fit.name]["warnings"]
            for fit in fits
            if fit.name in kept and kept[fit.name]["fingerprint"] == fit.record["fingerprint"]
        }
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def check_motion(
    out_dir: Path, plan: ParticipantPlan, options: Options, fits: Sequence[Fit]
) -> dict[str, list[str]]:
    """As `known_motion`, after checking those of the plan's jobs that are new."""
    found = known_motion(out_dir, plan.participant, fits)
    current = {fit.name: fit.record["fingerprint"] for fit in fits if not fit.stale}
    jobs = {records.record_path(out_dir, job).stem: job for job in plan.jobs}
    unchecked = [name for name in jobs if name in current and (options.overwrite or name not in found)]
    if options.register or not unchecked:
        return found
    from qmrifit.running.motion import motion_warnings

    for name in unchecked:
        found[name] = motion_warnings(jobs[name], {**plan.roots, OWN: str(out_dir)})
    kept = {
        name: {"fingerprint": current[name], "warnings": found[name]} for name in found if name in current
    }
    write_file(_path(out_dir, plan.participant), json.dumps(kept, indent=1) + "\n")
    return found
