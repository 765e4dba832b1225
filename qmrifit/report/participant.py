"""sub-XX.html: one offline page that tells whether to keep a participant's scans."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from qmrifit.bids.dataset import RAW
from qmrifit.derivatives import layout, records
from qmrifit.engine.threads import Threads
from qmrifit.images.volume import Volume
from qmrifit.methods.registry import METHODS
from qmrifit.options import Options
from qmrifit.report.fits import Fit, open_storage, read_fits
from qmrifit.report.methods_text import methods_text
from qmrifit.report.pages import TEMPLATES, origin, write_page
from qmrifit.report.sections import Section, draw_section
from qmrifit.report.sources import Sources
from qmrifit.toolkit.fitted import Fitted
from qmrifit.toolkit.inputs import Inputs
from qmrifit.toolkit.job import OWN, Input, ParticipantPlan
from qmrifit.version import __version__

_STALE = (
    "These maps are left over from an earlier run, and no longer follow from the dataset. "
    "The group table leaves them out."
)
# The digest is in the page's first lines.
_HEAD_BYTES = 1024


class Report:
    """A job's section is drawn while its images are in memory. The other sections are drawn from files."""

    def __init__(self, out_dir: Path, plan: ParticipantPlan, options: Options, threads: Threads) -> None:
        self.out_dir, self.plan, self.options, self.threads = out_dir, plan, options, threads
        # By the names of their fits.
        self._drawn: dict[str, Section] = {}

    def add(self, fitted: Fitted, inputs: Inputs, record: records.Record) -> None:
        """Draw the section of a job that has just written its maps."""
        job = fitted.job
        # The maps are sound whatever happens here. `write` tries again, and reports what fails.
        with suppress(Exception):
            held: dict[str, Sequence[Volume]] = {
                item.uri: inputs.series(item) for item in job.direct_inputs if ".nii" in item.path
            }
            for output in job.outputs:
                if (content := fitted.contents.get(output.key)) and not isinstance(content, str | bytes):
                    held[Input(OWN, output.path).uri] = [content] if isinstance(content, Volume) else content
            fit = Fit(self.out_dir, records.record_path(self.out_dir, job).stem, record)
            self._drawn[fit.name] = self._draw_section(fit, held)

    def write(self) -> None:
        """Covers every fit of the participant so far, not only this run's."""
        plan = self.plan
        fits = read_fits(self.out_dir, plan.participant)
        problems = records.read_problems(self.out_dir, plan.participant)
        no_brain = _brain_refusals(plan, fits, problems)
        context: dict[str, Any] = {
            "participant": f"sub-{plan.participant}",
            "no_brain": no_brain,
            "problems": [item["message"] for item in problems if item["message"] not in no_brain],
            "remarks": [*plan.warnings, *(item.message for item in plan.problems if not item.methods)],
        }
        path, digest = layout.page_path(self.out_dir, plan.participant), _digest(fits, context)
        if self.options.overwrite or not _has_digest(path, digest):
            sections = [self._section(fit) for fit in fits]
            context |= origin(Path(plan.roots[RAW]), self.out_dir, "participant", self.options)
            write_page(path, "participant.html", digest=digest, **context, **_contents(sections))

    def _section(self, fit: Fit) -> Section:
        section = self._drawn.get(fit.name) or self._draw_section(fit, {})
        section.fit = fit  # A later job may have left it stale.
        return section

    def _draw_section(self, fit: Fit, held: Mapping[str, Sequence[Volume]]) -> Section:
        roots = {**self.plan.roots, OWN: str(self.out_dir)}
        storage = partial(open_storage, self.out_dir, self.options, at_once=1 + self.threads.count)
        return draw_section(Sources(fit, roots, storage, held), self.threads)


def _brain_refusals(plan: ParticipantPlan, fits: Sequence[Fit], problems: list[dict[str, Any]]) -> list[str]:
    found = {fit.record["session"] for fit in fits if fit.method == "Brain" and not fit.stale}
    return [
        message
        for job in plan.jobs
        if job.method == "Brain" and job.session not in found
        for message in [item["message"] for item in problems if item["files"] == job.files][:1]
    ]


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


def _contents(sections: Sequence[Section]) -> dict[str, Any]:
    fits = [section.fit for section in sections]
    # Also where a map repeats it, a warning of motion belongs with its picture.
    moved = tuple(text for fit in fits for text in fit.motion.get("warnings", []))
    motion = {fit.name: [text for text in fit.warnings() if text.endswith(moved)] for fit in fits}
    others = {
        item.fit.name: [
            *([_STALE] if item.fit.stale else []),
            *item.faults,
            *(text for text in item.fit.warnings() if not text.endswith(moved)),
        ]
        for item in sections
    }
    paragraph, references = methods_text(fit.record for fit in fits)
    # Fits of the same scans have the same pictures of their motion.
    pictures = {panel.path: panel for item in sections for panel in item.panels if panel.kind == "motion"}
    return {
        "sections": sections,
        "titles": {name: method.title for name, method in METHODS.items()},
        "moved": _by_text(fits, motion),
        "motion_panels": list(pictures.values()),
        "warnings": _by_text(fits, others),
        "assumptions": _by_text(fits, {fit.name: fit.record["assumptions"] for fit in fits}),
        "flags": {fit.name: motion[fit.name] + others[fit.name] for fit in fits},
        "paragraph": paragraph,
        "references": references,
    }


def _by_text(fits: Sequence[Fit], texts: dict[str, list[str]]) -> dict[str, list[Fit]]:
    """Each text once, with the fits that it is about. Copies in a template's space go without saying."""
    grouped: dict[str, list[Fit]] = {}
    said = {f"{fit.method}: {text}": text for fit in fits for text in texts[fit.name]}
    for fit in fits:
        # A map that rests on another repeats its warnings after the name of its method.
        for text in dict.fromkeys(said.get(text, text) for text in texts[fit.name]):
            grouped.setdefault(text, []).append(fit)
    return {text: [fit for fit in own if not fit.in_template] or own for text, own in grouped.items()}
