"""A simulated scanner that writes BIDS datasets, and the true maps to judge their fits by."""

from pathlib import Path

import numpy as np

from qmrifit.simulate import export
from qmrifit.simulate.anatomy import AnatomicalScans
from qmrifit.simulate.diffusion import DiffusionScans
from qmrifit.simulate.fieldmaps import FieldMapScans
from qmrifit.simulate.further import BOUND_FRACTION, FurtherScans
from qmrifit.simulate.phantom import LABELS
from qmrifit.simulate.recording import Scan
from qmrifit.version import __version__

__all__ = ["Scan", "Scanner"]

# folder, suffix, field of Tissue, scale, units
_TRUE_MAPS = (
    ("anat", "T1map", "t1", 1, "s"),
    ("anat", "T2map", "t2", 1, "s"),
    ("anat", "T2starmap", "t2star", 1, "s"),
    ("anat", "T1rho", "t1rho", 1, "s"),
    ("anat", "PDmap", "pd", 1, "percent"),
    ("anat", "MTsat", "mt_saturation", 100, "percent"),
    ("anat", "MWFmap", "mwf", 100, "percent"),
    ("anat", "MPFmap", "mt_saturation", 100 * BOUND_FRACTION, "percent"),
    ("fmap", "TB1map", "b1", 100, "percent"),
    ("fmap", "fieldmap", "off_resonance", 1, "Hz"),
)
_TRUE_TISSUES = {"GM": ("GM", "deepGM"), "WM": ("WM",), "CSF": ("CSF", "ventricle")}
# key of diffusion_truth, suffix, desc, units
_TRUE_DIFFUSION = (
    ("FA", "FA", None, "1"),
    ("ADC", "ADC", None, "mm^2/s"),
    ("colFA", "colFA", None, "1"),
    ("microFA", "FA", "micro", "1"),
)


class Scanner(AnatomicalScans, FieldMapScans, DiffusionScans, FurtherScans):
    """Scans one participant in one session into the dataset at `root`, with a method for each collection.

    With `snr`, each collection gets complex Gaussian noise, whose SD is the mean white-matter signal of its
    brightest image over `snr`. It rises to `g_factor` times that in the middle of the head, as with parallel
    imaging. An integer `dtype` rounds the images, but for phases and flip-angle maps. `voxel_size`, in mm,
    takes the place of `shape`.
    """

    def write_truth(self) -> Scan:
        """Write the true maps, 0 outside the head, into derivatives/truth."""
        folder = Path("derivatives", "truth")
        generator = {"Name": "qmrifit.simulate", "Version": __version__}
        export.describe(self.root / folder, "True maps", DatasetType="derivative", GeneratedBy=[generator])
        rows = ["index\tname", *(f"{index}\t{name}" for name, index in LABELS.items())]
        (self.root / folder / "dseg.tsv").write_text("\n".join(rows) + "\n", encoding="utf-8")

        tissue = self.tissue
        scan = Scan(self.grid, tissue, gain=1.0, sigma=0.0)
        for datatype, suffix, name, scale, units in _TRUE_MAPS:
            if suffix == "MPFmap" and not any((self.root / self._stem("anat", "")).parent.glob("*_QMT.*")):
                continue
            data = np.where(tissue.label > 0, scale * getattr(tissue, name), 0).astype(np.float32)
            self._write(
                scan, folder / self._stem(datatype, suffix), data, {"Units": units, "SkullStripped": False}
            )
        self._write(scan, folder / self._stem("anat", "dseg"), tissue.label, {})
        for name in _TRUE_TISSUES if tissue.mixture else ["WM"]:
            stem = folder / self._stem("anat", "probseg", {"label": name})
            self._write(scan, stem, tissue.fraction(*_TRUE_TISSUES[name]), {})
        if (self.root / self._stem("dwi", "dwi")).parent.is_dir():
            truth = self.diffusion_truth()
            for key, suffix, desc, units in _TRUE_DIFFUSION:
                stem = folder / self._stem("dwi", suffix, {"desc": desc})
                self._write(scan, stem, truth[key], {"Units": units, "SkullStripped": False})
        return scan
