"""sub-XX.html: one offline page that tells whether to keep a participant's scans."""

import hashlib
import json
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from qmrifit.derivatives import records
from qmrifit.methods.registry import METHODS
from qmrifit.options import Options
from qmrifit.report.fits import Fit, open_storage, read_fits
from qmrifit.report.methods_text import methods_text
from qmrifit.report.movement import check_motion
from qmrifit.report.pages import TEMPLATES, write_page
from qmrifit.toolkit.job import ParticipantPlan
from qmrifit.version import __version__

_STALE = (
    "These maps are left over from an earlier run, and no longer follow from the dataset. "
    "The group table leaves them out."
)
# The digest is in the page's first lines.
_HEAD_BYTES = 1024


def write_report(out_dir: Path, plan: ParticipantPlan, options: Options) -> Iterable[str]:
    """Covers every fit of the participant so far, not only this run's. Returns warnings for the log."""
    fits = read_fits(out_dir, plan.participant)
    motion = check_motion(out_dir, plan, options, fits)
    context = {
        "participant": f"sub-{plan.participant}",
        "motion": motion,
        "problems": [problem["message"] for problem in records.read_problems(out_dir, plan.participant)],
        "remarks": [*plan.warnings, *(problem.message for problem in plan.problems if not problem.methods)],
    }
    path, digest = out_dir / f"sub-{plan.participant}.html", _digest(fits, context)
    if options.overwrite or not _has_digest(path, digest):
        _draw(path, fits, plan, options, context | {"digest": digest})
    planned = {records.record_path(out_dir, job).stem for job in plan.jobs}
    return list(dict.fromkeys(text for name in motion if name in planned for text in motion[name]))


def _digest(fits: Sequence[Fit], context: dict[str, Any]) -> str:
    """Records hold the checksums of their maps, so no map has to be read."""
    present = [[(fit.out_dir / path).exists() for path in fit.record["files"]] for fit in fits]
    templates = [path.read_text(encoding="utf-8") for path in sorted(TEMPLATES.glob("*.*"))]
    content = [__version__, templates, context, [fit.record for fit in fits], present]
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _has_digest(path: Path, digest: str) -> bool:
    try:
        with path.open("rb") as file:
            return digest.encode() in file.read(_HEAD_BYTES)
    except OSError:
        return False


def _draw(
    path: Path, fits: Sequence[Fit], plan: ParticipantPlan, options: Options, context: dict[str, Any]
) -> None:
    from qmrifit.report.sections import draw_section

    storage = partial(open_storage, path.parent, options)
    sections = [draw_section(fit, plan.roots, storage) for fit in fits]
    motion = {fit.name: context["motion"].get(fit.name, []) for fit in fits}
    others = {
        item.fit.name: [
            *([_STALE] if item.fit.stale else []),
            *item.faults,
            *item.fit.record["warnings"],
        ]
        for item in sections
    }
    paragraph, references = methods_text(fit.record for fit in fits)
    write_page(
        path,
        "participant.html",
        **context,
        sections=sections,
        titles={name: method.title for name, method in METHODS.items()},
        moved=_by_text(fits, motion),
        warnings=_by_text(fits, others),
        assumptions=_by_text(fits, {fit.name: fit.record["assumptions"] for fit in fits}),
        flags={fit.name: motion[fit.name] + others[fit.name] for fit in fits},
        paragraph=paragraph,
        references=references,
    )


def _by_text(fits: Sequence[Fit], texts: dict[str, list[str]]) -> dict[str, list[Fit]]:
    """Each text once, with the fits that it is about."""
    grouped: dict[str, list[Fit]] = {}
    for fit in fits:
        for text in texts[fit.name]:
            grouped.setdefault(text, []).append(fit)
    return grouped
