"""What a method works with: its images on one grid, its mask, the maps it needs, and the voxel engine."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from qmrifit.engine import status
from qmrifit.engine.voxels import VoxelModel
from qmrifit.errors import CollectionError
from qmrifit.images.mask import Air, find_air, mask_slab, representative
from qmrifit.images.masked import Masked
from qmrifit.images.resample import resample
from qmrifit.images.volume import Constant, Formula, Storage, Stored, Volume, finite
from qmrifit.options import Options
from qmrifit.toolkit.clipping import flag_clipped
from qmrifit.toolkit.fitted import Content, Fitted
from qmrifit.toolkit.inputs import Inputs
from qmrifit.toolkit.quality import Axis, check_residuals, check_statuses, describe_fit, pooled_noise
from qmrifit.toolkit.slab_fit import Rows, SlabFit, fit_sample, gather

Maps = dict[str, Volume]
Protocol = TypeVar("Protocol")
_SAMPLE_VOXELS, _JUDGED_VOXELS = 8000, 1000
# As a share of the bright tissue.
_DIMMEST_SAMPLED = 0.1


class Workspace(Generic[Protocol]):
    def __init__(
        self, inputs: Inputs, options: Options, storage: Storage, advance: Callable[[float], None]
    ) -> None:
        self.inputs, self.options, self.storage, self._advance = inputs, options, storage, advance
        self.job, self.notes, self.threads, self.grid = inputs.job, inputs.notes, inputs.threads, inputs.grid
        self.protocol: Protocol = self.job.protocol
        self.settings = self.job.settings
        # Fields for every sidecar of the job, and for those of single maps by their keys.
        self.fields: dict[str, Any] = {}
        self.map_fields: dict[str, dict[str, Any]] = {}
        # Figures for the job's record, from which the report is made.
        self.quality: dict[str, Any] = {}
        # Why some planned map is missing although the others were made.
        self.failures: list[str] = []
        self.mask = Stored(self.grid, storage.allocate(self.grid.size, np.uint8))
        self.air: Air | None = None
        self._sample: list[tuple[int, int, np.ndarray]] = []

    def refuse(self, cause: str) -> CollectionError:
        return CollectionError(f"{self.job.files[0]}: {cause}")

    def result(self, contents: Mapping[str, Content]) -> Fitted:
        return Fitted(
            self.job, contents, self.notes, self.fields, self.map_fields, self.quality, self.failures
        )

    def volumes(self, role: str | None = None, part: str | None = None) -> list[Volume]:
        """The inputs with this role and part, in the job's order."""
        chosen = (item for item in self.job.inputs if role in (None, item.role) and part in (None, item.part))
        return [self.inputs.aligned(item) for item in chosen]

    def magnitudes(self, role: str | None = None) -> list[Volume]:
        pairs = zip(self.volumes(role, "real"), self.volumes(role, "imag"))
        return self.volumes(role, "mag") or [Formula(np.hypot, real, imaginary) for real, imaginary in pairs]

    def phases(self, role: str | None = None) -> list[Volume]:
        """In radians; empty for magnitude data."""
        items = [item for item in self.job.inputs if role in (None, item.role)]
        if items and all(map(self.inputs.is_complex, items)):
            return [self.inputs.aligned(item, "phase") for item in items]
        pairs = zip(self.volumes(role, "real"), self.volumes(role, "imag"))
        return self.volumes(role, "phase") or [
            Formula(np.arctan2, imaginary, real) for real, imaginary in pairs
        ]

    def need(self, role: str, positive_only: bool = True) -> Volume | None:
        """A map that the job needs, on its grid."""
        if role not in self.job.needs:
            return None
        source = self.inputs.native(self.job.needs[role].input)
        return resample(source, self.grid, self.inputs.motion.get(role.partition(":")[0]), positive_only)

    def set_mask(self, magnitudes: Sequence[Volume]) -> None:
        """Choose the voxels to fit, from some bright images."""
        volumes, supplied = representative(magnitudes), self.need("mask", positive_only=False)
        self.air = find_air(volumes)
        everything = self.options.mask == "none"
        self.fields["Mask"] = (
            self.job.needs["mask"].input.uri if supplied else "none" if everything else "auto"
        )

        def mask(slab: tuple[int, int]) -> int:
            if everything:
                inside = np.ones(slab[1] - slab[0], np.uint8)
            elif supplied:
                inside = (supplied.read(*slab) >= 0.5).view(np.uint8)
            else:
                inside = mask_slab(volumes, self.air, *slab)
            self.mask.buffer.put(slab[0], inside)
            return int(np.count_nonzero(inside))

        count = sum(self.threads.each(mask, self.grid.slabs))
        if count == 0:
            raise self.refuse("there is no signal to fit: the image or its mask is empty. Check the file.")
        # Checks and the noise estimate look at the object, also when air is fitted too.
        stride, object_only = max(1, count // _SAMPLE_VOXELS) | 1, everything and self.air is not None

        def sample(slab: tuple[int, int]) -> tuple[int, int, np.ndarray]:
            inside = mask_slab(volumes, self.air, *slab) if object_only else self.mask.raw(*slab)
            return (*slab, np.flatnonzero(inside.view(bool))[::stride].copy())

        self._sample = self.threads.each(sample, self.grid.slabs)
        # The mask keeps air when in doubt, and air would outvote the object in a median.
        brightness = [
            np.abs(finite(gather(volumes, *part))).sum(axis=0, dtype=float) for part in self._sample
        ]
        if (pooled := np.concatenate(brightness)).size:
            least = _DIMMEST_SAMPLED * np.percentile(pooled, 98)
            self._sample = [
                (start, stop, indices[own >= least])
                for (start, stop, indices), own in zip(self._sample, brightness)
            ]

    def sample(self, volumes: Sequence[Volume]) -> np.ndarray:
        """The values of some thousand voxels of the object, a row for each volume."""
        parts = [part for part in self._sample if part[2].size] or self._sample[:1]
        return np.concatenate([gather(volumes, *part) for part in parts], axis=1)

    def median_ratio(self, numerator: Volume, denominator: Volume) -> float:
        top, bottom = finite(self.sample([numerator, denominator]))
        good = (top > 0) & (bottom > 0)
        return float(np.median(top[good] / bottom[good])) if good.any() else 1.0

    def fit(
        self,
        model: VoxelModel,
        signals: Sequence[Volume],
        known: Mapping[str, Any] | None = None,
        axis: Axis | None = None,
        known_errors: Mapping[str, Volume] | None = None,
        keep: Sequence[str] = (),
        assess: bool = True,
    ) -> Maps:
        """Fit every voxel of the mask. Returns the status, and the model's outputs that are planned or in
        `keep`.

        `known` has a volume for each of the kernel's known values, `known_errors` the errors of some.
        `assess` is off for a job's second fit, which the report does not judge it by.
        """
        fixed = model.known_rows(known or {})
        fixed_errors = model.known_rows(known_errors, absent=Constant(self.grid, 0)) if known_errors else []
        keys = {output.key for output in self.job.outputs} | set(keep)
        rician = bool(self.settings.get("rician"))
        errors = any(f"{name}:stderr" in keys for name in model.outputs)
        if (floor := self.inputs.denoised_floor) is not None:
            if errors:
                self.notes.warn(
                    "No standard errors are written: the residuals of denoised images no longer measure the "
                    "noise. A run without --denoise has them."
                )
            if rician and not floor:
                self.notes.assume("Images that were denoised with their sign or phase have no Rician floor.")
            errors, rician = False, rician and floor > 0
        uses = ["standard errors are written"] * errors + ["Rician floor is removed"] * rician
        noise = self._assess(model, signals, fixed, axis, uses) if assess else None
        wanted = keys if errors and noise else {key for key in keys if not key.endswith(":stderr")}
        rows = Rows(signals, fixed, fixed_errors)
        fit_slab = SlabFit(model, rows, self.mask, wanted, self.storage, noise or 0.0, rician)
        counts = np.zeros(len(status.LABELS), int)
        for slab_counts in self.threads.stream(fit_slab, self.grid.slabs):
            counts += slab_counts
            self._advance(1 / len(self.grid.slabs))
        maps: dict[str, Stored | Masked] = {**fit_slab.maps}
        if "status" in keys:
            maps["status"] = fit_slab.statuses
        if assess and self.inputs.clipped and "status" in maps:
            counts = flag_clipped(self.job, self.inputs.clipped, self.inputs.motion, maps, self.notes)
        self.quality.setdefault("status_counts", counts.tolist())
        if not counts[status.FITTED] + counts[status.PARTLY_FITTED]:
            reason = status.LABELS[int(np.argmax(counts[1:])) + 1][0]
            raise self.refuse(
                f"no voxel could be fitted; most are '{reason}'. "
                "Check that each sidecar belongs to its image."
            )
        return dict(maps)

    def _assess(
        self,
        model: VoxelModel,
        signals: Sequence[Volume],
        fixed: Sequence[Volume],
        axis: Axis | None,
        uses: Sequence[str],
    ) -> float | None:
        """Fit the sample, to judge the fit and estimate the noise if there are `uses` for it."""
        values, known = self.sample(signals), self.sample(fixed)
        # Judging takes fewer voxels than measuring the noise does.
        judged = np.s_[:, :: max(1, values.shape[1] // _JUDGED_VOXELS)]
        trial = fit_sample(self.threads, model, values[judged], known[judged])
        check_statuses(trial, self.notes)
        check_residuals(
            model, trial, known[judged], lambda row: self.inputs.name_of(signals[row]), self.notes
        )
        self.quality |= describe_fit(trial, axis, model.parameters)
        if not uses:
            return None
        given = self.settings.get("noise")
        noise, origin = given if isinstance(given, int | float) else None, "setting"
        if noise is None and self.inputs.denoised_floor:
            noise, origin = self.inputs.denoised_floor, "denoising"
        elif noise is None and model.noise_is_uniform and len(trial.signals) > model.parameters:
            noise, origin = pooled_noise(self.threads, model, values, known), "residuals"
        elif noise is None and self.air and model.noise_is_uniform:
            noise, origin = self.air.noise, "background"
        if noise is None or not model.noise_is_uniform:
            cure = f"Give its SD with --option {self.job.method}.noise=VALUE."
            why = f"the fit is exact and there is no air to show the noise. {cure}"
            self.notes.warn(
                f"No {' and no '.join(uses)}: "
                f"{why if model.noise_is_uniform else 'the inputs lack the magnitudes.'}"
            )
            return None
        self.fields |= {"NoiseLevel": float(f"{noise:.6g}"), "NoiseLevelFrom": origin}
        if self.settings.get("rician"):
            self.notes.corrected(f"The Rician floor of noise with SD {noise:.4g} was removed.")
        return float(noise)
