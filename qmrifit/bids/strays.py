"""Warnings about folders and sidecars that no plan will show, because they lead to no readable name."""

from collections.abc import Iterator, Sequence
from posixpath import basename, dirname

from qmrifit.bids.dataset import Dataset
from qmrifit.bids.grouping import family_of
from qmrifit.bids.names import IMAGE_EXTENSIONS, LABEL, parse_name


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:5]) + (", …" if len(names) > 5 else "")


def misnamed_folders(dataset: Dataset, participant: str = "") -> Iterator[str]:
    """Those of participants, or of one participant's sessions."""
    parent, prefix = (f"sub-{participant}/", "ses-") if participant else ("", "sub-")
    misnamed = [
        parent + name
        for name in dataset.listing(parent.rstrip("/"))
        if name.startswith(prefix)
        and not LABEL.fullmatch(name.removeprefix(prefix))
        and (dataset.root / parent / name).is_dir()
    ]
    if misnamed:
        yield (
            f"Ignored {_some(misnamed)}: a label may hold only letters and digits. "
            "Rename the folders and their files."
        )


def sidecars_without_images(dataset: Dataset, participant: str, sessions: Sequence[str]) -> Iterator[str]:
    """A collection that has lost an image may still be fitted, but not unnoticed."""
    lone = []
    for folder in dataset.image_folders(participant, sessions):
        names = {f"{folder}/{text}": name for text in dataset.listing(folder) if (name := parse_name(text))}
        images = [name for name in names.values() if name.extension in IMAGE_EXTENSIONS]
        lone += [
            path
            for path, name in names.items()
            if name.extension == ".json"
            and family_of(name)
            and not (dataset.root / path).is_symlink()
            and not any(name.suffix == image.suffix and name.applies_to(image) for image in images)
        ]
    if lone:
        yield (
            f"{dirname(lone[0])}/{_some([basename(path) for path in lone])}: the image is missing, so no map "
            "rests on it. Restore the image, or remove the sidecar."
        )
