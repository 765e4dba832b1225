"""The Brain job: a session's brain mask and tissues, and its transforms to and from the templates."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from posixpath import basename, dirname
from typing import Any

import numpy as np
from scipy import ndimage

from qmrifit.bids.collection import Collection
from qmrifit.derivatives.layout import scratch_folder
from qmrifit.errors import CollectionError
from qmrifit.frozen import frozen
from qmrifit.images.volume import Stored, finite
from qmrifit.methods.brain import needs as brain_needs
from qmrifit.methods.brain.anatomies import choose_anatomy, read_anatomy, too_small
from qmrifit.methods.brain.image import itk_threads
from qmrifit.methods.brain.other_templates import align_with
from qmrifit.methods.brain.segmentation import Alignment, NoBrain, Tissues, align_tissues, segment
from qmrifit.methods.brain.templates import DEFAULT_SPACE, Template, bundled_file, find_spaces
from qmrifit.methods.brain.warp import transform_bytes
from qmrifit.toolkit.job import OWN, Job, Output, Source
from qmrifit.toolkit.session import Session
from qmrifit.toolkit.tissues import plan_tissue, read_tissue
from qmrifit.toolkit.workspace import Workspace

_LONG_NAMES = {"GM": "grey matter", "WM": "white matter", "CSF": "cerebrospinal fluid"}
_LABEL_TABLE = "index\tname\n1\tGM\n2\tWM\n3\tCSF\n"
_OUTPUTS = (
    Output(
        "mask", "mask", "n/a", desc="brain", kind="mask", description="The brain, with the CSF around it."
    ),
    *(
        Output(
            label,
            "probseg",
            "1",
            kind="tissue",
            entities={"label": label},
            description=f"The probability of {name}, which is the share of the voxel that it is expected "
            "to fill.",
        )
        for label, name in _LONG_NAMES.items()
    ),
    Output("dseg", "dseg", "n/a", desc="tissue", kind="labels", description="The likeliest tissue."),
    Output("names", "dseg", "n/a", desc="tissue", kind="table", extension=".tsv"),
)
# Below this share of the brain in view, a warning says so.
_FULL_COVERAGE = 0.97


@frozen
class Protocol:
    anatomy: str
    templates: tuple[Template, ...]
    # The spaces that maps or an atlas wait for, so that their loss is a failure.
    required: tuple[str, ...]


def plan(session: Session, jobs: Sequence[Job]) -> list[Job]:
    bundled_file("t1")
    asked = [space.template for space in find_spaces(session.options.output_spaces)]
    if (anatomy := choose_anatomy(session, jobs)) is None:
        if jobs:
            session.remarks.append(
                f"{dirname(dirname(session.files[0].path))}: no brain is looked for, because it has no "
                "MTsat, MP2RAGE, spoiled VFA or T1w that can be used. Add one to this session."
            )
        return []
    templates = tuple(dict.fromkeys([Template(DEFAULT_SPACE), *asked]))
    required = {template.space for template in asked} | ({DEFAULT_SPACE} if session.options.atlas else set())
    supplied = _plan_supplied(anatomy.collection, session)
    # Segmenting aligns anyway, so there a further space is no reason to run again.
    protocol = Protocol(anatomy.kind, templates, tuple(sorted(required)) if "WM" in supplied else ())
    job = Job(
        "Brain",
        {key: label for key, label in anatomy.collection.entities.items() if key in ("sub", "ses")},
        f"The tissues of --derivatives, on the grid of {basename(anatomy.first.path)}."
        if "WM" in supplied
        else f"The session's best anatomy is the {anatomy.kind} of {basename(anatomy.first.path)}.",
        (anatomy.first,),
        (*_OUTPUTS, *(output for template in templates for output in _transforms(template.space))),
        protocol,
        session.settings["Brain"],
        anatomy.needs | supplied,
        anatomy.collection.notes,
        {},
        follows="anatomy" if anatomy.needs else "",
        prepares_images=False,
    )
    job = replace(job, outputs=tuple(replace(output, estimated=False) for output in job.outputs))
    brain_needs.offer(session, job)
    return [job]


def _transforms(space: str) -> list[Output]:
    return [
        Output(key, "xfm", "n/a", kind="transform", extension=".h5", entities=ends | {"mode": "image"})
        for key, ends in (
            (f"to:{space}", {"from": "anat", "to": space}),
            (f"from:{space}", {"from": space, "to": "anat"}),
        )
    ]


def _plan_supplied(images: Collection, session: Session) -> dict[str, Source]:
    """The brain mask of --derivatives, and its tissues if it has both grey and white matter."""
    masks = [
        file
        for file in session.derived
        if file.name.suffix == "mask"
        and file.name.entities.get("desc") == "brain"
        and "label" not in file.name.entities
    ]
    session.mention_other_spaces(images, masks)
    beside = [file for file in masks if file.path.split("/")[-2] == "anat"]
    found = {"mask": session.choose(images, session.ready(beside or masks), "brain mask", "Keep one there.")}
    tissues = {label: plan_tissue(images, session, label) for label in brain_needs.TISSUES}
    if tissues["GM"] and tissues["WM"]:
        found |= tissues
    return {role: source for role, source in found.items() if source}


def fit(workspace: Workspace[Protocol]) -> dict[str, Any]:
    grid, supplied = workspace.grid, workspace.need("mask", positive_only=False)
    mask = None if supplied is None else supplied.array() >= 0.5
    if mask is not None and not mask.any():
        path = workspace.job.needs["mask"].input.path
        raise workspace.refuse(
            f"the brain mask {path} covers none of it. Give one in the space of these images."
        )
    workspace.quality["brain"] = {}
    with itk_threads(workspace.threads.count), np.errstate(all="ignore"):
        tissues, alignment = (_take_supplied if "WM" in workspace.job.needs else _segment)(workspace, mask)
        transforms = _transform_files(workspace, alignment) if alignment else {}
    fractions = {"GM": tissues.grey, "WM": tissues.white, "CSF": tissues.csf}
    labels = np.where(tissues.grey >= tissues.white, np.uint8(1), np.uint8(2))
    labels[tissues.csf > np.maximum(tissues.grey, tissues.white)] = 3
    labels *= tissues.mask
    voxel_ml = abs(np.linalg.det(grid.affine[:3, :3])) / 1000
    volumes = {"brain": tissues.mask} | fractions
    workspace.quality["brain"] |= {
        "anatomy": workspace.protocol.anatomy,
        "picture": workspace.job.inputs[0].uri,
        "volumes_ml": {
            name: round(float(own.sum(dtype=float) * voxel_ml), 1) for name, own in volumes.items()
        },
    }
    workspace.fields["SkullStripped"] = True
    workspace.map_fields["mask"] = {"Type": "Brain"}
    return {
        "mask": Stored.of(grid, tissues.mask.astype(np.uint8)),
        **{label: Stored.of(grid, own) for label, own in fractions.items()},
        "dseg": Stored.of(grid, labels),
        "names": _LABEL_TABLE,
        **transforms,
    }


def _segment(workspace: Workspace[Protocol], mask: np.ndarray | None) -> tuple[Tissues, Alignment | None]:
    try:
        if why := too_small(workspace.grid):
            raise NoBrain(why)
        anatomy, finder = read_anatomy(workspace, workspace.protocol.anatomy)
        if mask is not None:
            workspace.notes.corrected("The brain mask was supplied, and the tissues were found within it.")
        return segment(anatomy, finder, mask, workspace.protocol.anatomy)
    except NoBrain as error:
        raise workspace.refuse(
            f"no whole human brain was found in it: {error}. There is no segmentation; the maps are "
            "written all the same. If it is such a brain, check that its header gives the right "
            "orientation and voxel size, choose another image with --option Brain.anatomy=…, or supply "
            "tissues with --derivatives. Otherwise leave out --brain."
        ) from None


def _take_supplied(
    workspace: Workspace[Protocol], mask: np.ndarray | None
) -> tuple[Tissues, Alignment | None]:
    needs = workspace.job.needs
    shares = {
        label: finite(read_tissue(workspace, label).array()).clip(0, 1)
        for label in brain_needs.TISSUES
        if label in needs
    }
    if mask is None:
        # Without CSF, the sulci and the ventricles would lie open.
        filled = sum(shares.values()) >= 0.5
        mask = ndimage.binary_fill_holes(filled | ndimage.binary_closing(filled, iterations=3))
    grey, white = shares["GM"] * mask, shares["WM"] * mask
    for label, own in (("GM", grey), ("WM", white)):
        if not (own >= 0.5).any():
            raise workspace.refuse(
                f"{needs[label].input.path} marks none of its brain as {_LONG_NAMES[label]}. "
                "Give one in the space of these images."
            )
    if "CSF" not in shares:
        workspace.notes.assume(
            "No CSF was supplied: it is whatever is neither grey nor white matter in the brain."
        )
    tissues = Tissues(mask, grey, white, shares.get("CSF", (1 - grey - white).clip(0)) * mask)
    workspace.fields["EstimationAlgorithm"] = (
        "tissues as another program gave them; affine and demons registration of these to the template"
    )
    try:
        if why := too_small(workspace.grid):
            raise NoBrain(why)
        return tissues, align_tissues(tissues, workspace.grid.affine)
    except NoBrain as error:
        text = f"the supplied tissues are used, but no template can be aligned with them: {error}."
        if workspace.protocol.required:
            workspace.failures.append(
                f"{workspace.job.files[0]}: {text} Leave out --output-spaces and --atlas."
            )
        else:
            workspace.notes.warn(text[0].upper() + text[1:])
        return tissues, None


def _transform_files(workspace: Workspace[Protocol], alignment: Alignment) -> dict[str, bytes]:
    figures = {"match": alignment.match, "coverage": alignment.coverage, "agreement": alignment.agreement}
    workspace.quality["brain"] |= {name: round(value, 3) for name, value in figures.items()}
    if alignment.coverage < _FULL_COVERAGE:
        workspace.notes.warn(
            f"About {100 * (1 - alignment.coverage):.0f} % of the brain is outside the field of view."
        )
    scratch = scratch_folder(Path(workspace.inputs.roots[OWN]), workspace.options)
    files = {}
    for template in workspace.protocol.templates:
        try:
            is_default = template.space == DEFAULT_SPACE
            warp = alignment.warp if is_default else align_with(template, alignment.brain)
        except (NoBrain, CollectionError) as error:
            workspace.failures.append(
                f"{workspace.job.files[0]}: {template.t1} cannot be aligned with it, so nothing is written "
                f"in {template.space}: {str(error).rstrip('.')}. Use a T1-weighted template of the human "
                "brain."
            )
            continue
        files[f"to:{template.space}"] = transform_bytes(warp.to_template, scratch)
        files[f"from:{template.space}"] = transform_bytes(warp.from_template, scratch)
    return files
