"""A methods paragraph with its citations, from what really ran."""

from collections.abc import Iterable
from pathlib import Path

from qmrifit.atomic import write_file
from qmrifit.derivatives.layout import LOGS
from qmrifit.derivatives.records import Record, read_records
from qmrifit.methods.registry import METHODS


def methods_text(records: Iterable[Record]) -> tuple[str, list[str]]:
    """The paragraph, and the references that its numbers cite."""
    references: list[str] = []
    sentences: list[str] = []
    versions = set()
    for record in records:
        if record["method"] not in METHODS or record.get("stale"):
            continue
        method = METHODS[record["method"]]
        versions.add(record["version"])
        references += [reference for reference in method.references if reference not in references]
        cited = ", ".join(str(references.index(reference) + 1) for reference in method.references)
        sentence = f"{method.title} [{cited}]: {record['algorithm']}."
        if "B1" in record["needs"]:
            sentence += " Flip angles were corrected with the measured B1+ map."
        elif any("uncorrected for B1+" in warning for warning in record["warnings"]):
            sentence += " No B1+ correction was applied."
        # A correction that names a file is one participant's business, not a paper's.
        sentences.append(
            " ".join([sentence, *(text for text in record["corrections"] if "sub-" not in text)])
        )
    if not sentences:
        return "", []
    lead = f"Quantitative maps were computed with qmrifit {' and '.join(sorted(versions))}."
    return " ".join([lead, *dict.fromkeys(sentences)]), references


def write_methods_text(out_dir: Path, participant: str) -> None:
    paragraph, references = methods_text(read_records(out_dir, participant).values())
    if paragraph:
        listed = "".join(f"{number}. {reference}\n" for number, reference in enumerate(references, 1))
        write_file(out_dir / LOGS / f"sub-{participant}_methods.md", f"{paragraph}\n\n{listed}")
