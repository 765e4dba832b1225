"""Which of a job's images were acquired apart, and which of them show the anatomy."""

from qmrifit.toolkit.job import Input, Job

# The needed maps that follow the head. A receive map stays with its coil, and a mask with the reference.
MOVING_MAPS = ("B1", "B0", "T1")
_MOST_IMAGES = 4


def other_scans(job: Job) -> list[str]:
    """The labels of the scans other than the reference."""
    return list(dict.fromkeys(item.scan for item in job.inputs))[1:]


def anatomy(job: Job, scan: str | None = None) -> list[Input]:
    """The images of a scan, by default the reference, whose sum shows where the head was."""
    own = [item for item in job.inputs if item.scan == (job.inputs[0].scan if scan is None else scan)]
    images = [item for item in own if item.part == "mag"] or [item for item in own if item.part == "real"]
    images = [item for item in images if item.role != "famp"]
    if job.method == "TB1EPI":
        return images[: len(images) // 2]
    if job.method == "TB1SRGE" and not scan:
        return images[-1:]
    return ([item for item in images if item.role.endswith("inv2")] or images)[:_MOST_IMAGES]


def movable(job: Job) -> dict[str, list[Input]]:
    """What --register aligns, by scan label or role of a needed map, with the images that place it."""
    found = {scan: anatomy(job, scan) for scan in other_scans(job)}
    for role, source in job.needs.items():
        if role in MOVING_MAPS and source.job:
            found[role] = anatomy(source.job)
    return {label: images for label, images in found.items() if images} if anatomy(job) else {}
