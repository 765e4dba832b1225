"""Signs in the sidecars that a collection's images do not share one intensity scale."""

from qmrifit.bids.collection import Collection
from qmrifit.bids.fields import as_boolean, as_number


def warn_of_unequal_scaling(collection: Collection) -> None:
    members = [
        member for member in collection.members if member.part != "phase" and member.role != "denoised"
    ]
    members = [member for member in members if member.file.name.suffix not in ("UNIT1", "phasediff")]
    warn = collection.notes.warn
    for key in ("TxRefAmp", "ReceiveCoilName", "ReceiveCoilActiveElements"):
        values = sorted(
            {str(as_number(member.metadata.get(key)) or member.text(key)) for member in members} - {""}
        )
        if len(values) > 1 and collection.family != "RB1COR":
            warn(f"{key} differs between the images ({', '.join(values)}), so their scales may differ too.")
    if (
        len({"NORM" in member.text("ImageType").split("_") for member in members if member.text("ImageType")})
        > 1
    ):
        warn(
            "ImageType shows intensity normalisation (NORM) in only some of the images, which biases the map."
        )
    if any(
        as_boolean(member.metadata.get("UsePhilipsFloatNotDisplayScaling")) is False for member in members
    ):
        warn(
            "UsePhilipsFloatNotDisplayScaling is off: Philips display values are not comparable between "
            "scans. Convert again with `dcm2niix -p y`."
        )
