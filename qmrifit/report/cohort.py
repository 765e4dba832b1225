"""What the group level knows of each participant."""

from dataclasses import dataclass, field
from pathlib import Path

from qmrifit.derivatives import layout, records
from qmrifit.methods.registry import resolve_method
from qmrifit.options import Options
from qmrifit.report.completeness import find_gaps, has_logs, unrecorded_fits
from qmrifit.report.fits import Fit, in_order, read_fits
from qmrifit.report.measures import Row

WITHOUT_LOGS = (
    "the rows come from the maps' sidecars. Only logs/ tells of failed fits, left-over maps, residuals and "
    "protocols: copy it too."
)


@dataclass
class Participant:
    label: str
    # Those that the options choose, and all that are not left over: a chosen map needs the session's brain.
    fits: list[Fit]
    sound_fits: list[Fit]
    failures: list[str]
    # What its runs left unfinished.
    gaps: list[str]
    warnings: list[str]
    # Whether the participant level has looked at it, in this folder.
    was_run: bool
    has_page: bool
    rows: list[Row] = field(default_factory=list)
    protocols: list[tuple[Fit, dict[str, str]]] = field(default_factory=list)


def gather(out_dir: Path, label: str, options: Options) -> Participant:
    methods, sessions = {resolve_method(name) for name in options.method}, options.session_label

    def is_chosen(session: str | None, method: str | None = None) -> bool:
        """None stands for any."""
        return (not methods or method in (None, *methods)) and (not sessions or session in (None, *sessions))

    unrecorded = unrecorded_fits(out_dir, label)
    every = in_order([*read_fits(out_dir, label), *unrecorded])
    chosen = [fit for fit in every if is_chosen(fit.record["session"] or "", fit.method)]
    fits = [fit for fit in chosen if not fit.stale]
    warnings = [
        f"{fit.title}: left over from an earlier run, and not in the table." for fit in chosen if fit.stale
    ]
    warnings += [f"{fit.title}: {text}" for fit in fits for text in fit.warnings()]
    return Participant(
        label,
        fits,
        [fit for fit in every if not fit.stale],
        [item["message"] for item in records.read_problems(out_dir, label) if is_chosen(item["session"])],
        [gap.message for gap in find_gaps(out_dir, label, unrecorded) if is_chosen(gap.session, gap.method)],
        list(dict.fromkeys(warnings)),
        was_run=has_logs(out_dir, label),
        has_page=layout.page_path(out_dir, label).is_file(),
    )
