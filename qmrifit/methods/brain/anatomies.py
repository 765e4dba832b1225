"""The images that a brain can be found in: which is a session's best, and how each is made ready."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from qmrifit.bids.collection import Collection, Member
from qmrifit.errors import CollectionError
from qmrifit.frozen import frozen
from qmrifit.images.grid import Grid
from qmrifit.methods.brain.image import Image
from qmrifit.toolkit.declaration import AUTO
from qmrifit.toolkit.job import Input, Job, Source
from qmrifit.toolkit.session import Session
from qmrifit.toolkit.workspace import Workspace

# The least that a field of view must span, along its shortest, middle and longest axis.
_LEAST_EXTENTS_MM = (80.0, 100.0, 120.0)
# As multiples of a head's median: the amplitude of bone, the R1 of fat, and the highest value of brain.
_DARK, _FAT, _HIGHEST = 0.25, 2.0, 10.0
# As shares of a uniform image's range: its air is near 0.5, and differs from its neighbours by 0.25.
_BRIGHT_AIR, _ROUGH = 0.25, 0.17


@frozen
class Anatomy:
    # A value of the setting `anatomy`.
    kind: str
    # The raw image that gives its grid, and its collection, by which supplied maps are matched.
    first: Input
    collection: Collection
    # The fitted maps that it is made of, by their roles. Empty for a T1w.
    needs: dict[str, Source]


def choose_anatomy(session: Session, jobs: Sequence[Job]) -> Anatomy | None:
    """The best of those that span a head, or else the best of all, so that its refusal can say why."""
    wanted = session.settings["Brain"]["anatomy"]
    found = [anatomy for anatomy in _ranked(session, jobs) if wanted in (AUTO, anatomy.kind)]
    if not found and wanted != AUTO and (jobs or _ranked(session, jobs)):
        raise CollectionError(
            f"{session.files[0].path}: its session has no {wanted}, which Brain.anatomy asks for. "
            "Choose another, or auto."
        )
    roots = {key: dataset.root for key, dataset in session.datasets.items()}
    whole = (item for item in found if _may_span_a_head(roots[item.first.dataset] / item.first.path))
    return next(whole, found[0] if found else None)


def _ranked(session: Session, jobs: Sequence[Job]) -> list[Anatomy]:
    def fitted(kind: str, methods: tuple[str, ...], **keys: str) -> list[Anatomy]:
        return [
            Anatomy(
                kind,
                job.inputs[0],
                _collection(session, job.inputs[0].path, dict(job.entities)),
                {role: Source(job=job, key=key) for role, key in keys.items()},
            )
            for method in methods
            for job in jobs
            if job.method == method and set(keys.values()) <= {output.key for output in job.outputs}
        ]

    plain = [
        file
        for file in session.files
        if file.name.suffix == "T1w" and file.name.entities.get("part", "mag") == "mag"
    ]
    # A contrast agent lights up the dura and the vessels.
    plain.sort(key=lambda file: "ce" in file.name.entities)
    t1w = [
        Anatomy(
            "T1w",
            Input(file.dataset, file.path, volumes=0),
            _collection(session, file.path, dict(file.name.entities)),
            {},
        )
        for file in plain
    ]
    mp2rage = ("MP2RAGE", "MP2RAGE-ME")
    return [
        *fitted("MTsat", ("MPM-ME", "MPM"), anatomy="MTsat", amplitude="PDmap"),
        *fitted("MTsat", ("MTS",), anatomy="MTsat", amplitude="M0map"),
        *fitted("MP2RAGE", mp2rage, anatomy="denoised", R1="R1map"),
        *fitted("VFA", ("DESPOT1", "DESPOT1-HIFI"), anatomy="R1map", amplitude="M0map"),
        # An MPM without MTw is a VFA of two angles.
        *fitted("VFA", ("MPM-ME", "MPM"), anatomy="R1map", amplitude="PDmap"),
        *t1w,
        *fitted("MP2RAGE", mp2rage, anatomy="UNIT1"),
    ]


def _collection(session: Session, path: str, entities: dict[str, str]) -> Collection:
    return Collection(
        "Brain", entities, [Member(file, "", {}) for file in session.files if file.path == path]
    )


def _may_span_a_head(path: Path) -> bool:
    """From the header alone. A file that cannot be read may: its job will say what is wrong."""
    import nibabel

    try:
        image: Any = nibabel.load(path)
        nx, ny, nz = [*image.shape, 1, 1][:3]
        return not too_small(Grid((nx, ny, nz), image.affine))
    except Exception:  # nibabel has no one error for a broken file.
        return True


def too_small(grid: Grid) -> str:
    """Why this grid cannot hold a human brain, or nothing."""
    extents = grid.spacing * grid.shape
    if min(grid.shape) < 12:
        return f"it has only {min(grid.shape)} slice{'s' * (min(grid.shape) > 1)}"
    if (np.sort(extents) < _LEAST_EXTENTS_MM).any():
        return f"its field of view is only {' × '.join(f'{size:.0f}' for size in extents)} mm"
    return ""


def read_anatomy(workspace: Workspace[Any], kind: str) -> tuple[Image, Image]:
    """The image whose intensities tell the tissues apart, and the one to search the template in.

    In both, white matter is brighter than grey and CSF is dark. In the second, bone and air are dark too.
    """
    image = Image.of(workspace.inputs.native(workspace.job.inputs[0]))
    offset = np.float32(0.5 if kind == "MP2RAGE" else 0)
    image = image.holding(np.maximum(image.values + offset, 0))
    needs = workspace.job.needs
    if not image.values.any():
        return image, image
    if "amplitude" in needs:
        image = _without_dark(image, Image.of(workspace.inputs.native(needs["amplitude"].input)).values)
        return image, image
    image = _without_noisy_air(image)
    if "R1" not in needs:
        return image, image
    # UNIT1 levels off at short T1, so that only R1 tells fat from white matter.
    r1 = Image.of(workspace.inputs.native(needs["R1"].input)).values
    return image, image.holding(image.values * ((r1 > 0) & (r1 < _FAT * _typical(r1, r1 > 0))))


def _without_dark(image: Image, amplitude: np.ndarray) -> Image:
    """Where there is little signal, as in bone, a map is noise and can take any value."""
    lit = amplitude > _DARK * _typical(amplitude, amplitude > 0)
    return image.holding(np.where(lit, np.minimum(image.values, _HIGHEST * _typical(image.values, lit)), 0))


def _typical(values: np.ndarray, where: np.ndarray) -> np.float32:
    return np.float32(np.median(values[where][::7]))


def _without_noisy_air(image: Image) -> Image:
    """In a uniform image of MP2RAGE, which is also filed as T1w, air and bone are bright noise."""
    values = image.values
    corners = values[np.ix_(*[[0, 1, 2, -3, -2, -1]] * 3)]
    top = np.quantile(values[::2, ::2, ::2], 0.99)
    if not np.median(corners) > _BRIGHT_AIR * top:
        return image
    roughness = ndimage.uniform_filter(np.abs(values - ndimage.uniform_filter(values, 3)), 3)
    return image.holding(np.where(roughness < _ROUGH * top, values, 0))
