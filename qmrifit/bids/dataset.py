"""Finds a participant's files, and the metadata that each inherits. No other participant's folder is read."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from posixpath import basename, dirname, join
from typing import Any

from qmrifit.bids.fields import current_key
from qmrifit.bids.names import IMAGE_EXTENSIONS, LABEL, Name, parse_name
from qmrifit.bids.text import read_json, unreadable
from qmrifit.errors import CollectionError
from qmrifit.frozen import frozen

DATATYPES = ("anat", "fmap", "dwi")
RAW = "raw"


@frozen
class BidsFile:
    # The dataset's key in BIDS URIs, and the path inside it.
    dataset: str
    path: str
    name: Name

    @property
    def session(self) -> str | None:
        folder = self.path.split("/")[1]
        return folder.removeprefix("ses-") if folder.startswith("ses-") else None

    @property
    def stated_session(self) -> str | None:
        """Some pipelines name a session that they make no folder for."""
        return self.session or self.name.entities.get("ses")


class Dataset:
    def __init__(self, root: Path, key: str = RAW) -> None:
        self.root, self.key = root, key
        self._listings: dict[str, list[str]] = {}
        self._parsed: dict[str, list[BidsFile]] = {}
        self._sidecars: dict[str, dict[str, Any]] = {}

    def listing(self, folder: str) -> list[str]:
        """The names in a folder, less litter. Links are never followed to read their names."""
        if folder not in self._listings:
            try:
                names = os.listdir(self.root / folder)
            except (FileNotFoundError, NotADirectoryError):
                names = []
            except OSError as error:
                raise unreadable(self.root / folder, folder or str(self.root), error) from None
            self._listings[folder] = sorted(name for name in names if not name.startswith("."))
        return self._listings[folder]

    def _labels(self, folder: str, prefix: str) -> list[str]:
        labels = (name.removeprefix(prefix) for name in self.listing(folder) if name.startswith(prefix))
        return [label for label in labels if LABEL.fullmatch(label)]

    def participants(self) -> list[str]:
        return self._labels("", "sub-")

    def sessions(self, participant: str) -> list[str]:
        return self._labels(f"sub-{participant}", "ses-")

    def image_folders(self, participant: str, sessions: Sequence[str] = ()) -> list[str]:
        parents = [f"sub-{participant}/ses-{label}" for label in sessions or self.sessions(participant)]
        parents = parents if sessions else [f"sub-{participant}", *parents]
        return [f"{parent}/{datatype}" for parent in parents for datatype in DATATYPES]

    def image_paths(self, participant: str, sessions: Sequence[str] = ()) -> Iterator[str]:
        for folder in self.image_folders(participant, sessions):
            for name in self.listing(folder):
                if name.endswith(IMAGE_EXTENSIONS) and not self._is_linked_map(f"{folder}/{name}"):
                    yield f"{folder}/{name}"

    def images(self, participant: str, sessions: Sequence[str] = ()) -> list[BidsFile]:
        named = ((path, parse_name(basename(path))) for path in self.image_paths(participant, sessions))
        return [BidsFile(self.key, path, name) for path, name in named if name]

    def _is_linked_map(self, path: str) -> bool:
        """Whether --link-raw made this link: a map must not become its own input."""
        sidecar = join(dirname(path), basename(path).partition(".")[0] + ".json")
        try:
            targets = [os.readlink(self.root / link) for link in (path, sidecar)]
        except OSError:
            return False
        if not all(target.endswith(link) for target, link in zip(targets, (path, sidecar))):
            return False
        if not (self.root / sidecar).exists():
            return sidecar.endswith(("map.json", "UNIT1.json", "T1rho.json")) and not os.path.isabs(
                targets[0]
            )
        try:
            return self._sidecar(sidecar).get("EstimationSoftwareName") == "qmrifit"
        except CollectionError:
            return False

    def inherited(self, file: BidsFile, extension: str, suffix: str | None = None) -> list[str]:
        """The files that apply to an image by the inheritance principle, the most specific last."""
        return [found.path for found in self._applicable(file, extension, suffix or file.name.suffix)]

    def _applicable(self, file: BidsFile, extension: str, suffix: str) -> Iterator[BidsFile]:
        parts = file.path.split("/")[:-1]
        for folder in ("/".join(parts[:depth]) for depth in range(len(parts) + 1)):
            if folder not in self._parsed:
                named = ((name, parse_name(name)) for name in self.listing(folder) if "." in name)
                found = (BidsFile(self.key, join(folder, text), name) for text, name in named if name)
                self._parsed[folder] = sorted(found, key=lambda item: len(item.name.entities))
            for item in self._parsed[folder]:
                name = item.name
                matches = name.extension == extension and name.suffix == suffix and name.applies_to(file.name)
                if matches and not self._is_linked_map(item.path):
                    yield item

    def metadata(self, file: BidsFile) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        origins: dict[str, BidsFile] = {}
        conflicts: dict[str, tuple[str, str]] = {}
        for sidecar in self._applicable(file, ".json", file.name.suffix):
            for key, value in self._sidecar(sidecar.path).items():
                earlier = origins.get(key)
                beside = earlier is not None and dirname(earlier.path) == dirname(sidecar.path)
                if earlier and beside and merged[key] != value and not earlier.name.applies_to(sidecar.name):
                    conflicts[key] = earlier.path, sidecar.path
                elif (
                    (earlier and merged[key] != value)
                    or not beside
                    or sidecar.name.entities == file.name.entities
                ):
                    conflicts.pop(key, None)
                merged[key], origins[key] = value, sidecar
        for key, (first, second) in conflicts.items():
            if not current_key(key):  # No fit reads it.
                del merged[key]
                continue
            raise CollectionError(
                f"{first} and {second} both apply to {basename(file.path)} and give different values of "
                f"{key}. Keep {key} in one of them, or give the image a sidecar of its own."
            )
        return merged

    def _sidecar(self, path: str) -> dict[str, Any]:
        if path not in self._sidecars:
            content = read_json(self.root / path, path if self.key == RAW else str(self.root / path))
            fields: dict[str, Any] = {}
            # The standard spelling goes last, and so wins.
            for written in sorted(content, key=lambda text: text == current_key(text)):
                if content[written] not in (None, "", "n/a"):
                    fields[current_key(written) or written] = content[written]
            self._sidecars[path] = fields
        return self._sidecars[path]
