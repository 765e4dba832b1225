"""The pictures of --brain: the mask, the tissues and the aligned template, outlined over the anatomy."""

from posixpath import basename

import numpy as np

from qmrifit.images.grid import Grid
from qmrifit.images.resample import resample
from qmrifit.images.volume import Stored
from qmrifit.report.fits import Fit
from qmrifit.report.panels import Canvas, Panel
from qmrifit.report.planes import View
from qmrifit.report.sources import Sources

_GM, _WM = 1, 2
_TEMPLATE_MM = 2.0


def tissue_panels(sources: Sources) -> list[Panel]:
    fit = sources.fit
    if "brain" not in fit.record["quality"]:
        return []
    uri, (mask_file,), (labels_file,) = (
        fit.record["quality"]["brain"]["picture"],
        fit.outputs("mask"),
        fit.outputs("labels"),
    )
    with sources.new_storage() as storage:
        mask, labels = (sources.output(item, storage)[0] for item in (mask_file, labels_file))
        view = View(mask.grid, mask, margin=0.15)
        anatomy = resample(sources.input(uri, storage) or labels, view.grid)
        canvas, label_cuts = Canvas(view, backdrop=anatomy), view.cut(labels)
        mask_panel = Panel(
            "Brain mask",
            mask_file["path"],
            "brain",
            note=f"Over {basename(uri)}. It should hold all of the brain, and no skull, eyes or neck.",
        )
        tissue_panel = Panel(
            "Tissues",
            labels_file["path"],
            "brain",
            note="They should follow the cortex and the ventricles.",
            legend=[("gm", "outside of GM"), ("wm", "WM")],
        )
        tissues = {
            "gm": [(cut == _GM) | (cut == _WM) for cut in label_cuts],
            "wm": [cut == _WM for cut in label_cuts],
        }
        panels = [
            canvas.paint_outlines(mask_panel, {"mask": [cut > 0.5 for cut in view.cut(mask)]}),
            canvas.paint_outlines(tissue_panel, tissues),
        ]
        if template := _template_outlines(fit, view):
            alignment = Panel(
                "Alignment with the template",
                next(item["path"] for item in fit.record["outputs"] if item["kind"] == "transform"),
                "brain",
                note="They should meet the brain's surface and the ventricles, though not every fold.",
                legend=[("mask", "template's brain"), ("wm", "template's WM")],
            )
            panels.append(canvas.paint_outlines(alignment, template))
    return panels


def _template_outlines(fit: Fit, view: View) -> dict[str, list[np.ndarray]]:
    from qmrifit.methods.brain.placing import SessionBrain
    from qmrifit.methods.brain.templates import DEFAULT_SPACE

    brain = SessionBrain.find(fit.out_dir, [fit.record], fit.record["session"])
    if brain is None or DEFAULT_SPACE not in brain.spaces:
        return {}
    # The warp is smooth, and a coarse grid takes a fraction of the time.
    steps = np.maximum(1, np.round(_TEMPLATE_MM / view.grid.spacing))
    nx, ny, nz = np.ceil(view.grid.shape / steps).astype(int).tolist()
    coarse = Grid((nx, ny, nz), view.grid.affine @ np.diag([*steps, 1]))
    warped = brain.template(coarse)
    return {
        kind: [cut > 0.5 for cut in view.cut(resample(Stored.of(coarse, warped[name]), view.grid))]
        for kind, name in (("mask", "mask"), ("wm", "WM"))
    }
