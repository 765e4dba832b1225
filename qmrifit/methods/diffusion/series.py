"""Chooses the image that a diffusion fit reads, raw or preprocessed, and the encoding that goes with it."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from qmrifit.bids.collection import Collection
from qmrifit.bids.dataset import BidsFile, Dataset
from qmrifit.bids.denc import read_denc
from qmrifit.bids.gradients import B_ZERO, Encoding, b_values, is_linear, nearest, read_bvals, read_gradients
from qmrifit.bids.names import same_label
from qmrifit.errors import CollectionError
from qmrifit.frozen import frozen
from qmrifit.notes import Notes
from qmrifit.toolkit.job import Input
from qmrifit.toolkit.series import pair_parts
from qmrifit.toolkit.session import NATIVE_SPACES, Session

# Rigidly aligned to the participant's anatomy. A warp to a template would turn the fibres.
_ALIGNED_SPACES = ("T1w", "ACPC", "anat", "individual")
_OF_DERIVATIVES = ("desc", "space", "res", "part")
# Pipelines join the series that differ in these.
_JOINED = ("acq", "rec", "dir", "run")


@frozen
class DiffusionSeries:
    collection: Collection
    inputs: list[Input]
    encoding: Encoding
    # The raw images that a preprocessed one stands for.
    originals: list[str]
    # With only those masks that lie in the image's space.
    session: Session
    # The series that it was joined from, if any.
    parts: tuple["DiffusionSeries", ...] = ()
    # Whether it is also fitted as a part of a joined one.
    is_part: bool = False


def _read_encoding(dataset: Dataset, image: BidsFile, notes: Notes) -> Encoding | None:
    if (encoding := read_denc(dataset, image, notes)) is None:
        return read_gradients(dataset, image, notes)
    if bval := nearest(dataset, image, ".bval"):
        notes.assume(f"The encoding is that of {encoding.files[0].path}, not of bval and bvec.")
        computed = b_values(encoding.tensors)[0]
        try:
            stated = read_bvals(dataset, bval.path)
        except CollectionError:
            stated = np.empty(0)
        if len(encoding.tensors) == 1 and (
            stated.shape != computed.shape or not np.allclose(stated, computed, rtol=0.05, atol=B_ZERO)
        ):
            notes.warn(f"The b-values of the denc waveforms are not those of {bval.path}. Check both.")
    return encoding


def _labels(entities: Mapping[str, str]) -> dict[str, str]:
    return {key: label for key, label in entities.items() if key not in _OF_DERIVATIVES}


def _originals(file: BidsFile, session: Session) -> list[Collection]:
    """The raw series behind a preprocessed one: that of the same name, or else those that it joins."""
    own = _labels(file.name.entities)
    alike = [
        collection
        for collection in session.collections
        if collection.family == "dwi"
        and all(
            same_label(key, own.get(key), collection.entities.get(key)) or (key in _JOINED and key not in own)
            for key in (*own, *_labels(collection.entities))
        )
    ]
    return [collection for collection in alike if _labels(collection.entities).keys() == own.keys()] or alike


def _preprocessed(collection: Collection, session: Session) -> BidsFile | None:
    supplied = [
        (file, _originals(file, session))
        for file in session.derived
        if file.name.suffix == "dwi"
        and file.name.entities.get("desc") == "preproc"
        and file.name.entities.get("part", "mag") == "mag"
    ]
    found = [file for file, originals in supplied if any(item is collection for item in originals)]
    for spaces in (NATIVE_SPACES, _ALIGNED_SPACES):
        usable = [file for file in found if file.name.entities.get("space") in spaces]
        if len(usable) > 1:
            names = ", ".join(f"{file.dataset}/{file.path}" for file in usable)
            raise collection.refuse(f"more than one preprocessed series could apply: {names}. Keep one.")
        if usable:
            return usable[0]
    if found:
        collection.notes.warn(f"{found[0].path} is not used, because it lies in a template's space.")
    for file, originals in supplied:
        if not originals:
            collection.notes.warn(
                f"{file.path} is not used, because no raw series has its labels. Rename it."
            )
    return None


def _in_space(session: Session, space: str) -> Session:
    """A session in which the derivatives of this space pass for native, and the native ones are gone."""
    derived = [
        replace(file, name=replace(file.name, entities={**file.name.entities, "space": "native"}))
        for file in session.derived
        if file.name.entities.get("space") == space
    ]
    return replace(session, derived=derived)


def _preprocessed_encoding(file: BidsFile, raw: Collection, session: Session) -> Encoding:
    dataset = session.datasets[file.dataset]
    if own := read_denc(dataset, file, raw.notes):
        return own
    for image in (other.members[0].file for other in _originals(file, session)):
        original = read_denc(session.datasets[image.dataset], image, Notes())
        if original and (len(original.tensors) > 1 or not is_linear(original.tensors)):
            raise CollectionError(
                f"{file.path}: has no denc files, and bval and bvec cannot describe the encodings of "
                f"{original.files[0].path}. Put denc files in its own axes beside it, or drop --derivatives."
            )
    if own := read_gradients(dataset, file, raw.notes):
        return own
    raise CollectionError(
        f"{file.path}: has no bval and bvec of its own, and preprocessing turns the directions. "
        "Put the rotated tables beside it, or drop --derivatives."
    )


def choose_series(collection: Collection, session: Session) -> DiffusionSeries | None:
    """None if the series is part of a preprocessed one that another collection plans."""
    file, series = _preprocessed(collection, session), pair_parts(collection)
    raw, images = series.collection, [replace(item, volumes=0) for item in series.inputs()]
    first, originals = raw.members[0].file, []
    if file is None:
        if (encoding := _read_encoding(session.datasets[first.dataset], first, raw.notes)) is None:
            raise raw.refuse("it has no encoding. Add its .bval and .bvec, or _denc.json and _denc.tsv.")
        raw.notes.warn(
            "The maps are from raw data, with no correction for eddy currents, motion or distortion. "
            "Pass a desc-preproc series with --derivatives."
        )
    else:
        joined = _originals(file, session)
        if joined[0] is not collection:
            return None
        originals = [member.file.path for other in joined for member in other.members]
        if len(joined) > 1:
            raw.notes.assume(f"{file.path} is taken to join {', '.join(originals)}.")
        encoding = _preprocessed_encoding(file, raw, session)
        raw.notes.corrected(f"The preprocessed series bids:{file.dataset}:{file.path} replaces the raw one.")
        raw.entities = {key: label for key, label in raw.entities.items() if key in file.name.entities}
        if (space := file.name.entities.get("space", "")) in _ALIGNED_SPACES:
            raw.entities["space"], session = space, _in_space(session, space)
        images = [replace(images[0], dataset=file.dataset, path=file.path, part="mag")]
    tables = [Input(table.dataset, table.path, "companion") for table in encoding.files]
    return DiffusionSeries(raw, images + tables, encoding, originals, session)
