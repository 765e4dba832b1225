"""Signs in the sidecars that a collection's images differ in more than its model knows of."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from posixpath import basename
from typing import Any

from qmrifit.bids import clues
from qmrifit.bids.collection import Collection, Member
from qmrifit.bids.fields import as_boolean, as_number, typed
from qmrifit.bids.units import inherited_in_seconds
from qmrifit.frozen import frozen

# These change an image's scale, whatever the method.
_SCALE = (
    *("TxRefAmp", "ReceiveCoilName", "ReceiveCoilActiveElements", "ReceiveGain", "TransmitCoilName"),
    "NonlinearGradientCorrection",
)
# These change its contrast. RepetitionTime stands for RepetitionTimeExcitation too.
_CONTRAST = (
    *("EchoTime", "FlipAngle", "RepetitionTime", "RepetitionTimePreparation", "InversionTime", "MixingTime"),
    *("MTState", "MTOffsetFrequency", "MTPulseDuration", "SpinLockTime", "SpoilingRFPhaseIncrement"),
    *("EchoTrainLength", "ContrastBolusIngredient", "MagneticFieldStrength", "SliceThickness"),
)
# An image whose sidecar does not mention one of these was made without it.
_ABSENT = {"MTState": False, "ContrastBolusIngredient": "NONE"}
# Scanners round. Echo times closer than this, in s, weight no tissue differently.
_TOLERANCE, _ECHO_TOLERANCE = 0.02, 2e-4


@frozen
class Difference:
    """A field in which the `odd` images differ from the others."""

    key: str
    usual: Any
    odd: dict[Member, Any]

    def __str__(self) -> str:
        named = {basename(member.file.path): value for member, value in self.odd.items()}
        listed = [f"{_shown(value)} in {name}" for name, value in named.items()]
        more = f" and {len(listed) - 3} more" if len(listed) > 3 else ""
        values = f"{', '.join(listed[:3])}{more}, else {_shown(self.usual)}"
        return f"{self.key} differs between the images ({values})"


def _shown(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _value(member: Member, key: str) -> Any:
    fields = member.metadata
    stated = (
        fields.get("RepetitionTimeExcitation", fields.get(key))
        if key == "RepetitionTime"
        else fields.get(key)
    )
    if (value := typed(key, stated)) is None:
        return _ABSENT.get(key)
    # An MT pulse's fields are often 0, or a shared sidecar's, where it is off.
    if key.startswith("MT") and key != "MTState" and not as_boolean(fields.get("MTState")):
        return None
    return inherited_in_seconds({key: value}, member.file.name.suffix).get(key)


def _alike(key: str, first: Any, second: Any) -> bool:
    if not isinstance(first, float) or not isinstance(second, float):
        return bool(first == second)
    slack = (1e-3 if key in _SCALE else _TOLERANCE) * abs(first)
    return abs(first - second) <= max(slack, _ECHO_TOLERANCE if key == "EchoTime" else 0)


def _intensity_images(collection: Collection) -> list[Member]:
    return [
        member
        for member in collection.members
        if member.part != "phase"
        and member.role != "famp"
        and member.file.name.suffix not in ("UNIT1", "phasediff")
    ]


def differences(collection: Collection, keys: Sequence[str]) -> Iterator[Difference]:
    members = _intensity_images(collection)
    for key in keys:
        values = {member: value for member in members if (value := _value(member, key)) is not None}
        for usual, _ in Counter(values.values()).most_common(1):
            if odd := {member: value for member, value in values.items() if not _alike(key, usual, value)}:
                yield Difference(key, usual, odd)


def without_odd_images(collection: Collection, may_vary: Sequence[str], fewest: int) -> Collection:
    """Less the few images that were acquired otherwise than the rest, if `fewest` are then left."""
    for difference in differences(collection, [key for key in _CONTRAST if key not in may_vary]):
        places = {_place(member) for member in difference.odd}
        kept = [member for member in collection.members if _place(member) not in places]
        if len({_place(member) for member in kept}) >= max(fewest, 2 * len(places)):
            collection = collection.subset(kept)
            collection.notes.warn(
                f"{difference}, which the model does not allow for: "
                f"{'that image is' if len(places) == 1 else 'those images are'} left out."
            )
    return collection


def _place(member: Member) -> tuple[object, ...]:
    """What the parts of one complex image share."""
    return *sorted(item for item in member.file.name.entities.items() if item[0] != "part"), member.volume


def check_consistency(collection: Collection, may_vary: Sequence[str] | None) -> None:
    """Warns of what differs, other than the fields in `may_vary`. With None, only scales are compared."""
    warn, members = collection.notes.warn, _intensity_images(collection)
    for difference in differences(collection, [key for key in _SCALE if key not in (may_vary or ())]):
        warn(f"{difference}, so their scales may differ too.")
    if may_vary is not None:
        for difference in differences(collection, [key for key in _CONTRAST if key not in may_vary]):
            warn(f"{difference}, which the model does not allow for: the maps are biased.")
    _warn_if_only_some(collection, members, clues.normalised, "intensity normalisation (NORM)")
    _warn_if_only_some(collection, members, clues.distortion_corrected, "distortion correction")
    if may_vary is not None:
        _check_preparation(collection, members, may_vary)
    if collection.family == "MP2RAGE":
        _warn_if_only_some(collection, members, clues.uniform, "a uniform image (UNI), not an inversion,")
    _check_philips_slopes(collection, members)


def _check_preparation(collection: Collection, members: Sequence[Member], may_vary: Sequence[str]) -> None:
    """Pulses that DICOM records only as a code in some other field."""
    _warn_if_only_some(collection, members, clues.fat_suppressed, "fat suppression")
    _warn_if_only_some(collection, members, clues.spin_echo, "a spin echo")
    if "MTState" not in may_vary:
        _warn_if_only_some(collection, members, clues.mt_prepared, "an MT pulse")
    if "InversionTime" in may_vary:
        return
    _warn_if_only_some(collection, members, clues.inversion_prepared, "an inversion pulse")
    # A decay is the same after any preparation. The dependence on the flip angle is not.
    found = [clues.inversion_prepared(member.metadata) for member in members]
    if "FlipAngle" in may_vary and found and all(clue and clue.is_certain for clue in found):
        collection.notes.warn(
            f"{found[0]} shows an inversion pulse, as in MPRAGE, which the model does not allow for: "
            "if there was one, the maps are wrong."
        )


def _warn_if_only_some(
    collection: Collection,
    members: Sequence[Member],
    seek: Callable[[clues.Fields], clues.Clue | None],
    what: str,
) -> None:
    found = {member: clue for member in members if (clue := seek(member.metadata))}
    for marked, clue in list(found.items())[:1]:
        # A sidecar without the field says nothing either way.
        fields = clues.IMAGE_TYPES if clue.field in clues.IMAGE_TYPES else [clue.field]
        plain = [member for member in members if member not in found and any(map(member.text, fields))]
        if plain:
            collection.notes.warn(
                f"{clue.field} shows {what} in only some of the images, which biases the map: in "
                f"{basename(marked.file.path)}, but not in {basename(plain[0].file.path)}."
            )


def _check_philips_slopes(collection: Collection, members: Sequence[Member]) -> None:
    """With a PhilipsScaleSlope for every image, they are brought to one scale as they are read."""
    lacking = [member for member in members if not as_number(member.metadata.get("PhilipsScaleSlope"))]
    cure = "Convert again with a current `dcm2niix -p y`."
    if lacking and len(lacking) < len(members):
        collection.notes.warn(
            f"{basename(lacking[0].file.path)} has no PhilipsScaleSlope, but other images do, "
            f"so they cannot be brought to one scale. {cure}"
        )
    elif any(
        as_boolean(member.metadata.get("UsePhilipsFloatNotDisplayScaling")) is False for member in lacking
    ):
        collection.notes.warn(
            "UsePhilipsFloatNotDisplayScaling is off, and there is no PhilipsScaleSlope: Philips display "
            f"values are not comparable between scans. {cure}"
        )
