"""--link-raw: the only writes to the raw dataset."""

import json
import os
from collections.abc import Iterator
from pathlib import Path
from posixpath import basename

from qmrifit.atomic import write_file
from qmrifit.bids.names import stem
from qmrifit.bids.validation import invalid_names
from qmrifit.derivatives.acquisition import APPENDIX_ARRAYS
from qmrifit.derivatives.layout import LINKED_SIDECARS, inside
from qmrifit.derivatives.records import Record


def link_into_raw(out_dir: Path, bids_dir: Path, record: Record) -> Iterator[str]:
    """Add relative links to those of a job's maps that raw data may hold. Yields what was left out."""
    maps = [
        output["path"]
        for output in record["outputs"]
        if output["kind"] == "map" and output["path"].endswith(".nii.gz")
    ]
    if invalid := invalid_names(maps):
        names = ", ".join(map(basename, invalid))
        yield f"These maps are not linked, because BIDS allows no such names in raw data: {names}."
    for path in maps:
        try:
            if path not in invalid and not _link_map(out_dir, bids_dir, path):
                yield f"{path} is not linked: the raw dataset has a file or another link of that name."
        except OSError as error:
            yield (
                f"{path} is not linked ({error.strerror}). "
                "The raw dataset must be writable, and you must be allowed to make symbolic links there."
            )


def _link_map(out_dir: Path, bids_dir: Path, image: str) -> bool:
    sidecar = stem(image) + ".json"
    present = [
        path for path in (sidecar, image, image.removesuffix(".gz")) if os.path.lexists(bids_dir / path)
    ]
    if not all(_is_own_link(out_dir, bids_dir, path) for path in present):
        return False
    folder = (bids_dir / image).parent.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    for path, target in ((sidecar, _valid_sidecar(out_dir, sidecar)), (image, image)):
        link, relative = bids_dir / path, os.path.relpath(out_dir.resolve() / target, folder)
        if path not in present or os.readlink(link) != relative:
            link.unlink(missing_ok=True)
            link.symlink_to(relative)
    return True


def _valid_sidecar(out_dir: Path, sidecar: str) -> str:
    """The map's own sidecar if the validator accepts it, else a copy as --strict-schema would write it."""
    fields = json.loads((out_dir / sidecar).read_bytes())
    arrays = {key: fields.pop(key) for key in APPENDIX_ARRAYS if isinstance(fields.get(key), list)}
    if not arrays:
        return sidecar
    fields["VaryingParameters"] = fields.get("VaryingParameters", {}) | arrays
    copy = f"{LINKED_SIDECARS}/{sidecar}"
    write_file(inside(out_dir, copy), json.dumps(fields, indent=2, ensure_ascii=False) + "\n")
    return copy


def _is_own_link(out_dir: Path, bids_dir: Path, path: str) -> bool:
    """Only one step is followed: under DataLad the map is itself a link."""
    link, out = bids_dir / path, out_dir.resolve()
    if not link.is_symlink():
        return False
    target = Path(os.path.normpath(link.parent.resolve() / os.readlink(link)))
    return target in (out / path, out / LINKED_SIDECARS / path)


def tidy_links(out_dir: Path, bids_dir: Path, participant: str, renew: bool) -> Iterator[str]:
    """Bring the links of earlier runs up to date. The raw dataset is changed only if `renew`."""
    paths = [
        path.relative_to(bids_dir).as_posix() for path in (bids_dir / f"sub-{participant}").rglob("sub-*")
    ]
    own = sorted(path for path in paths if _is_own_link(out_dir, bids_dir, path))
    invalid = invalid_names(own) if own else []
    for path in own:
        copy = out_dir / LINKED_SIDECARS / path
        if os.path.lexists(out_dir / path) and path not in invalid:
            # The copy must follow the map's sidecar, also in a run that links nothing.
            if copy.exists() and (out_dir / path).exists() and _valid_sidecar(out_dir, path) == path:
                write_file(inside(out_dir, f"{LINKED_SIDECARS}/{path}"), (out_dir / path).read_bytes())
        elif renew:
            (bids_dir / path).unlink()
            inside(out_dir, f"{LINKED_SIDECARS}/{path}").unlink(missing_ok=True)
        elif not path.endswith(".json"):
            fault = (
                "has a name that raw data may not have" if path in invalid else "links to a map that is gone"
            )
            yield f"{bids_dir / path} {fault}. Pass --link-raw to renew the links."
