"""--link-raw: the only writes to the raw dataset."""

import os
from collections.abc import Iterator
from pathlib import Path

from qmrifit.bids.names import stem
from qmrifit.derivatives.records import Record


def link_into_raw(out_dir: Path, bids_dir: Path, record: Record) -> Iterator[str]:
    """Add relative links to a job's maps and their sidecars. Yields what could not be linked."""
    for output in record["outputs"]:
        if output["kind"] != "map" or not output["path"].endswith(".nii.gz"):
            continue
        base = stem(output["path"])
        folder = (bids_dir / base).parent.resolve()
        links = {
            bids_dir / (base + extension): os.path.relpath(out_dir.resolve() / (base + extension), folder)
            for extension in (".json", ".nii.gz")
        }
        missing = [
            link for link, target in links.items() if not link.is_symlink() or os.readlink(link) != target
        ]
        if any(os.path.lexists(path) for path in (*missing, bids_dir / f"{base}.nii")):
            yield f"{output['path']} is not linked: the raw dataset has a file or another link of that name."
            continue
        try:
            folder.mkdir(parents=True, exist_ok=True)
            for link in missing:
                link.symlink_to(links[link])
        except OSError as error:
            yield f"{output['path']} is not linked ({error.strerror}). Make the raw dataset writable."


def tidy_links(out_dir: Path, bids_dir: Path, participant: str, remove: bool) -> Iterator[str]:
    """Links to maps that this output folder no longer has. They are removed only under --link-raw."""
    for link in sorted((bids_dir / f"sub-{participant}").rglob("sub-*")):
        own = out_dir.resolve() / link.relative_to(bids_dir)
        if link.is_symlink() and not link.exists() and link.resolve() == own:
            if remove:
                link.unlink()
            elif link.suffix != ".json":
                yield f"{link} links to a map that is gone. Pass --link-raw to renew the links."
