"""The CBOR files in which an aDWI-BIDS encoding keeps its long arrays."""

import os
from posixpath import dirname, join, normpath
from typing import Any

import numpy as np

from qmrifit.bids.dataset import Dataset
from qmrifit.bids.text import unreadable
from qmrifit.bids.waveforms import WaveformError

_MAX_BYTES = 64 << 20
# The tags of RFC 8746 for packed arrays of floats.
_PACKED = {80: ">f2", 81: ">f4", 82: ">f8", 84: "<f2", 85: "<f4", 86: "<f8"}


class Indirections:
    """Looks up keys in files named relative to one encoding file. It reads nothing outside the dataset."""

    def __init__(self, dataset: Dataset, encoding_path: str) -> None:
        self._root, self._folder = dataset.root, dirname(encoding_path)
        # What has been read, by its path in the dataset.
        self.files: dict[str, dict[Any, Any]] = {}

    def __call__(self, name: Any, key: Any) -> Any:
        if not isinstance(name, str) or not name.isprintable():
            raise WaveformError(f"{key!r} is an indirection, but meta names no file. Give it as meta.indr.")
        path = normpath(join(self._folder, name))
        if path not in self.files:
            self.files[path] = self._read(name, path)
        if not isinstance(key, str) or key not in self.files[path]:
            known = ", ".join(map(str, list(self.files[path])[:12]))
            raise WaveformError(f"{path} has no key {key!r}. Use one of: {known}.")
        value = self.files[path][key]
        if (kind := _PACKED.get(getattr(value, "tag", 0))) is None:
            return value
        try:
            return np.frombuffer(value.value, kind).tolist()
        except (TypeError, ValueError):
            raise WaveformError(f"{key} in {path} is a broken packed array. Write it again.") from None

    def _read(self, name: str, path: str) -> dict[Any, Any]:
        import cbor2

        file, root = self._root / path, os.path.realpath(self._root)
        if path.split("/")[0] in ("", "..") or os.path.commonpath([root, os.path.realpath(file)]) != root:
            raise WaveformError(
                f"the indirection {name} leads outside the dataset. Put the file in the dataset, "
                "and name it relative to the encoding file."
            )
        try:
            if not file.is_file():
                raise unreadable(file, path)
            if file.stat().st_size > _MAX_BYTES:
                raise WaveformError(f"{path} is larger than {_MAX_BYTES >> 20} MB. Keep only its waveforms.")
            content = cbor2.loads(file.read_bytes())
        except OSError as error:
            raise unreadable(file, path, error) from None
        except (cbor2.CBORError, ValueError, RecursionError, OverflowError, MemoryError) as error:
            raise WaveformError(f"{path} is not valid CBOR ({error}). Write it again.") from None
        if not isinstance(content, dict):
            raise WaveformError(f"{path} holds no CBOR map. Store each array under its key.")
        return content
