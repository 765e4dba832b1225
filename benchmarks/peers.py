"""The same workloads for QUIT and MRtrix, where they are on PATH.

They are handed what they prefer, prepared outside the timing: merged 4-D images and the true mask.
"""

import json
import shutil
from dataclasses import dataclass
from pathlib import Path

import nibabel
import numpy as np
from workloads import SSFP


@dataclass(frozen=True)
class Peer:
    name: str
    # A shell command to run in the peer's folder, and the map that it writes there.
    command: str
    output: str


def _save(data: np.ndarray, affine: np.ndarray, path: Path) -> None:
    nibabel.Nifti1Image(data, affine).to_filename(path)


def _merge(paths: list[Path], target: Path) -> list[dict]:
    images = [nibabel.load(path) for path in paths]
    _save(np.stack([np.asarray(image.dataobj) for image in images], -1), images[0].affine, target)
    return [json.loads(Path(str(path).replace(".nii.gz", ".json")).read_text()) for path in paths]


def prepare(name: str, folder: Path, threads: int) -> Peer | None:
    if name in ("IRT1", "MWF") or not shutil.which("dwi2tensor" if name == "DTI" else "qi"):
        return None
    work, files = folder / "peer", sorted(folder.glob("raw/sub-01/[ad]*/*.nii.gz"))
    work.mkdir(exist_ok=True)
    affine = nibabel.load(files[0]).affine
    _save(np.load(folder / "head.npy").astype(np.uint8), affine, work / "mask.nii.gz")
    if name == "DTI":
        stem, quiet = str(files[0]).removesuffix(".nii.gz"), f"-quiet -force -nthreads {threads}"
        fit = (
            f"dwi2tensor {files[0]} dt.nii -fslgrad {stem}.bvec {stem}.bval -mask mask.nii.gz -b0 "
            f"s0.nii.gz {quiet}"
        )
        return Peer(
            "MRtrix",
            f"{fit} && tensor2metric dt.nii -fa fa.nii.gz -adc adc.nii.gz -vector v.nii.gz {quiet}",
            "adc.nii.gz",
        )

    def qi(program: str, sequence: dict, arguments: str) -> str:
        (work / f"{program}.json").write_text(json.dumps(sequence))
        return f"QUIT_EXT=NIFTI_GZ qi {program} --json={program}.json -T{threads} {arguments}"

    def echoes(paths: list[Path], target: str) -> dict:
        return {"TR": 0.05, "TE": [fields["EchoTime"] for fields in _merge(paths, work / f"{target}.nii.gz")]}

    if name == "MEGRE":
        return Peer(
            "QUIT",
            qi("multiecho", {"MultiEcho": echoes(files, "in")}, "-m mask.nii.gz in.nii.gz"),
            "ME_T2.nii.gz",
        )
    if name == "MPM-ME":
        contrasts = {
            key: echoes([path for path in files if key in path.name], key) for key in ("PDw", "T1w", "MTw")
        }
        return Peer(
            "QUIT",
            qi("mpm_r2s", contrasts, "-m mask.nii.gz PDw.nii.gz T1w.nii.gz MTw.nii.gz"),
            "MPM_R2s.nii.gz",
        )
    if name == "MP2RAGE":
        parts = [nibabel.load(path).get_fdata(dtype=np.float32) for path in files]
        _save(
            np.stack([parts[i] * np.exp(1j * parts[i + 1]) for i in (0, 2)], -1), affine, work / "in.nii.gz"
        )
        timing = {"TR": 0.0067, "TRPrep": 6, "TI": [0.8, 2.7], "SegLength": 107, "k0": 35, "FA": [4, 5]}
        return Peer("QUIT", qi("mp2rage", {"MP2RAGE": timing}, "in.nii.gz"), "MP2_T1.nii.gz")
    files.sort(key=lambda path: int(path.name.split("flip-")[1].split("_")[0]))
    _merge(files[:2], work / "spgr.nii.gz")
    b1 = "".join(f"--B1={path} " for path in folder.glob("raw/sub-01/fmap/*TB1map.nii.gz"))
    command = qi("despot1", {"SPGR": {"TR": 0.015, "FA": [3, 20]}}, f"-m mask.nii.gz {b1}spgr.nii.gz")
    if name == "DESPOT1":
        return Peer("QUIT", command, "D1_T1.nii.gz")
    sidecars = _merge(files[2:], work / "ssfp.nii.gz")
    varying = {
        key: [fields[field] for fields in sidecars]
        for key, field in (("FA", "FlipAngle"), ("PhaseInc", "SpoilingRFPhaseIncrement"))
    }
    second = qi(
        "despot2fm", {"SSFP": {"TR": SSFP["tr"], **varying}}, "-m mask.nii.gz --T1=D1_T1.nii.gz ssfp.nii.gz"
    )
    return Peer("QUIT", f"{command} && {second}", "FM_T2.nii.gz")
