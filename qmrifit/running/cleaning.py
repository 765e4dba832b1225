"""--denoise and --unring: replaces a job's images with cleaned ones, before they are aligned and fitted."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qmrifit.errors import CollectionError
from qmrifit.images.denoising import FEWEST_IMAGES, denoise
from qmrifit.images.unringing import SMALLEST_SIDE, slice_axis, unring
from qmrifit.images.volume import Formula, Stored, Volume, finite
from qmrifit.toolkit.inputs import Inputs
from qmrifit.toolkit.job import Input
from qmrifit.toolkit.workspace import Maps, Workspace

_MOST_MASK_IMAGES = 4
_SAMPLE_STEP = 7


@dataclass
class _Image:
    """One volume, as it has been cleaned so far."""

    item: Input
    # The file of its phase or imaginary part.
    partner: Input | None
    # Negative in places if the scanner restored its sign.
    magnitude: Volume
    phase: Volume | None


def clean(workspace: Workspace[Any]) -> Maps:
    """Returns the noise map, by its output's key, if there is one."""
    cleaning, maps = workspace.job.cleaning, Maps()
    assert cleaning is not None
    images = [image for pair in zip(cleaning.images, cleaning.partners) for image in _read(workspace, *pair)]
    tissue = _tissue(workspace, images)
    for group in _groups(images):
        on_grid = group[0].magnitude.grid.matches(workspace.grid)
        mask = tissue if on_grid else None
        if cleaning.denoise and (noise := _denoise(workspace, group, mask)) and on_grid:
            maps.setdefault("noise", noise)
        if cleaning.unring:
            _unring(workspace, group, mask)
    for image in images:
        _hand_over(workspace, image)
    return maps


def _read(workspace: Workspace[Any], whole: Input, other: Input | None) -> Iterator[_Image]:
    """The volumes of an input: one, or all of a diffusion series."""
    inputs = workspace.inputs
    try:
        if other:
            _check_partner(inputs, whole, other)
    except CollectionError as error:
        if other in workspace.job.inputs:
            raise
        cause = str(error).partition(": ")[2]
        workspace.notes.warn(f"The magnitudes are denoised without their part-phase images: {cause}")
        other = None
    for volume in [whole.volume] if whole.volumes else range(len(inputs.series(whole))):
        item, partner = replace(whole, volume=volume), other and replace(other, volume=volume)
        if inputs.is_complex(item):
            yield _Image(item, None, inputs.native(item, "mag"), inputs.native(item, "phase"))
        elif partner and partner.part == "imag":
            yield _Image(item, partner, *_polar(inputs.native(item), inputs.native(partner)))
        else:
            yield _Image(item, partner, inputs.native(item), inputs.native(partner) if partner else None)


def _check_partner(inputs: Inputs, item: Input, partner: Input) -> None:
    own, other = inputs.series(item), inputs.series(partner)
    if len(own) != len(other) or not own[0].grid.matches(other[0].grid):
        raise CollectionError(f"{partner.path}: the two parts differ in grid or length. Convert both again.")
    inputs.native(partner)  # Refuses a phase whose scale is unknown.


def _polar(real: Volume, imag: Volume) -> tuple[Volume, Volume]:
    return Formula(lambda x, y: np.abs(x + 1j * y), real, imag), Formula(np.arctan2, imag, real)


def _cartesian(magnitude: Volume, phase: Volume) -> tuple[Volume, Volume]:
    return (
        Formula(lambda size, angle: size * np.cos(angle), magnitude, phase),
        Formula(lambda size, angle: size * np.sin(angle), magnitude, phase),
    )


def _groups(images: Sequence[_Image]) -> list[list[_Image]]:
    """Images that share a grid. Each diffusion series stands alone, since a scanner may scale it anew."""
    groups: list[list[_Image]] = []
    for image in images:
        for group in groups:
            one_series = image.item.volumes or image.item.path == group[0].item.path
            if one_series and image.magnitude.grid.matches(group[0].magnitude.grid):
                group.append(image)
                break
        else:
            groups.append([image])
    return groups


def _middle(volume: Volume) -> np.ndarray:
    return finite(volume.read(*volume.grid.slabs[len(volume.grid.slabs) // 2]))


def _tissue(workspace: Workspace[Any], images: Sequence[_Image]) -> Volume | None:
    """Air stays as it is: the automatic mask and the noise estimate know it by its noise."""
    if workspace.options.mask == "none" or "mask" in workspace.job.needs:
        return None
    on_grid = [image for image in images if image.magnitude.grid.matches(workspace.grid)]
    on_grid.sort(key=lambda image: -float(np.abs(_middle(image.magnitude)).mean()))
    if not on_grid:
        return None
    # The brightest of each scan, and then the brightest of all.
    leaders = {image.item.scan: image.magnitude for image in reversed(on_grid)}.values()
    bright = [*reversed(leaders), *(image.magnitude for image in on_grid[:3] if len(leaders) < 3)]
    workspace.set_mask(list(dict.fromkeys(bright))[:_MOST_MASK_IMAGES])
    tissue = Stored(workspace.grid, workspace.storage.allocate(workspace.grid.size, np.uint8))
    for slab in workspace.grid.slabs:
        tissue.buffer.put(slab[0], workspace.mask.raw(*slab))
    return tissue


def _like(cleaned: Volume, original: Volume, is_signed: bool) -> Volume:
    """A magnitude stays positive, and what was masked stays 0."""

    def restore(new: np.ndarray, old: np.ndarray) -> np.ndarray:
        return np.where(old == 0, old, new if is_signed else np.abs(new))

    return Formula(restore, cleaned, original)


def _is_signed(group: Sequence[_Image]) -> bool:
    return any(_middle(image.magnitude).min() < 0 for image in group)


def _denoise(workspace: Workspace[Any], group: Sequence[_Image], mask: Volume | None) -> Volume | None:
    if len(group) < FEWEST_IMAGES:
        workspace.notes.warn(
            f"Not denoised: only {len(group)} image(s) share the grid of {group[0].item.path}, "
            f"too few to gain; MP-PCA needs {FEWEST_IMAGES}."
        )
        return None
    phases = [image.phase for image in group if image.phase]
    is_complex, is_signed = len(phases) == len(group), _is_signed(group)
    result = denoise(
        [image.magnitude for image in group], phases * is_complex, mask, workspace.storage, workspace.threads
    )
    noise, rank = _median(result.noise), _median(result.rank)
    if noise is None:
        workspace.notes.warn(
            f"Not denoised: {group[0].item.path} has too few voxels with signal, or no noise."
        )
        return None
    for index, image in enumerate(group):
        image.magnitude = _like(result.amplitudes[index], image.magnitude, is_signed)
        image.phase = result.phases[index] if is_complex else image.phase
    kind = "complex" if is_complex else "signed" if is_signed else "magnitude"
    workspace.notes.corrected(
        f"{len(group)} {kind} images were denoised together by MP-PCA (Veraart et al. 2016), in patches of "
        f"{' × '.join(map(str, result.patch))} voxels; the noise SD was {noise:.4g}."
    )
    if "Denoising" not in workspace.fields:
        workspace.inputs.denoised_floor = noise if kind == "magnitude" else 0.0
        workspace.fields["Denoising"] = {
            "Method": "MP-PCA",
            "Data": kind,
            "Images": len(group),
            "Patch": list(result.patch),
            "MedianNoise": float(f"{noise:.6g}"),
            "MedianComponents": round(rank or 0.0, 2),
        }
    return result.noise


def _median(volume: Volume) -> float | None:
    """Of the voxels that are not 0."""
    parts = (volume.read(*slab) for slab in volume.grid.slabs)
    values = np.concatenate([part[part > 0][::_SAMPLE_STEP].copy() for part in parts])
    return float(np.median(values)) if values.size else None


def _unring(workspace: Workspace[Any], group: Sequence[_Image], mask: Volume | None) -> None:
    grid = group[0].magnitude.grid
    axis, is_signed = slice_axis(grid), _is_signed(group)
    if np.delete(grid.shape, axis).min() < SMALLEST_SIDE:
        workspace.notes.warn(f"Not unrung: the slices of {group[0].item.path} are too small.")
        return
    for image in group:
        unrung = unring(image.magnitude, axis, mask, workspace.storage, workspace.threads)
        image.magnitude = _like(unrung, image.magnitude, is_signed)
    axes = [other for other in range(3) if other != axis]
    workspace.fields.setdefault("Unringing", {"Method": "Kellner", "Axes": ["ijk"[other] for other in axes]})
    workspace.notes.corrected(
        f"Gibbs ringing was removed along the axes {' and '.join('ijk'[other] for other in axes)} "
        "(Kellner et al. 2016)."
    )


def _hand_over(workspace: Workspace[Any], image: _Image) -> None:
    parts = {"mag": image.magnitude}
    if image.phase:
        parts |= dict(zip(("real", "imag"), _cartesian(image.magnitude, image.phase)), phase=image.phase)
    for item in filter(None, (image.item, image.partner)):
        workspace.inputs.cleaned |= {(item.uri, item.volume, part): volume for part, volume in parts.items()}
