"""What an image is, by whichever of its sidecar's fields says so.

Each function takes a sidecar's fields, and returns the clue that it found or None. A clue prints as
"SeriesDescription (mp2rage_UNI-DEN)", for use in a message.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from qmrifit.bids.fields import as_boolean, as_text
from qmrifit.frozen import frozen

Fields = Mapping[str, Any]
# The scanner writes the first two groups. People type the last.
IMAGE_TYPES = ("ImageType", "ImageTypeText", "ComplexImageComponent")
SEQUENCE_NAMES = ("PulseSequenceType", "SequenceName", "PulseSequenceName", "PulseSequenceDetails")
DESCRIPTIONS = ("SeriesDescription", "ProtocolName", "ImageComments")
EVERYWHERE = (*IMAGE_TYPES, *SEQUENCE_NAMES, *DESCRIPTIONS)
# All the series of a scan share its protocol's name, so that cannot tell one from another.
_OF_ONE_SERIES = (*IMAGE_TYPES, "SeriesDescription", "ImageComments")

_BALANCED = re.compile(
    r"ssfp|freeprecession|truefisp|trufi|fiesta|b[ft]fe|(?<!un)balanced|tfi[23]d|trss(?!p)"
)
_SPOILED = re.compile(r"spgr|flash|t1ffe|(?<!un)(?<!non)spoil|fl[23]d|vibe|lava|thrive")
# From the most telling field to the least.
_OF_SPOILING = (
    *("PulseSequenceType", "SequenceName", "PulseSequenceName", "SequenceVariant", "SpoilingState"),
    *("PulseSequenceDetails", "ScanOptions", "SeriesDescription", "ProtocolName"),
)


@frozen
class Clue:
    field: str
    text: str

    def __str__(self) -> str:
        return f"{self.field} ({self.text})" if self.text else self.field

    @property
    def is_certain(self) -> bool:
        """False for free text, which may mean something else."""
        return self.field not in DESCRIPTIONS


def words(value: Any) -> str:
    """In lower case, with one space for whatever parts them: "UNI-DEN" is "uni den"."""
    return " ".join(re.findall("[a-z0-9]+", as_text(value).lower()))


def find(fields: Fields, pattern: str, where: Sequence[str] = EVERYWHERE) -> Clue | None:
    """The first field in whose `words` the pattern matches whole words."""
    for key in where:
        if key in fields and re.search(rf"\b(?:{pattern})\b", words(fields[key])):
            return Clue(key, as_text(fields[key])[:80])
    return None


def normalised(fields: Fields) -> Clue | None:
    """The scanner has divided out the receive coil's profile."""
    return find(fields, r"(?<!no )(?<!non )(?<!not )(?:norm|normali[sz]ed|pure|scic)")


def distortion_corrected(fields: Fields) -> Clue | None:
    return find(fields, "dis[23]d", IMAGE_TYPES)


def denoised(fields: Fields) -> Clue | None:
    """Of an MP2RAGE's uniform image: its background was suppressed."""
    pattern = r"(?<!no )(?<!non )(?<!not )(?:denoised|uni ?den|unidenoised|den$)"
    if clue := find(fields, pattern, _OF_ONE_SERIES):
        return clue
    return None if find(fields, "uni images", _OF_ONE_SERIES) else find(fields, pattern)


def uniform(fields: Fields) -> Clue | None:
    """An MP2RAGE's uniform image."""
    return find(fields, "uni|unit1|uniform", _OF_ONE_SERIES)


def phase(fields: Fields) -> Clue | None:
    if clue := find(fields, r"p|(?<!in )(?<!opp )(?<!out )(?<!of )phase", IMAGE_TYPES):
        return clue
    if find(fields, "m|magnitude", IMAGE_TYPES):
        return None
    return find(fields, r"(?<!in )(?<!opp )(?<!out )(?<!of )(?<!mag )(?:ph|pha|phs|phase)$", DESCRIPTIONS)


def imaginary(fields: Fields) -> Clue | None:
    return find(fields, "imaginary|i (?:ffe|se|ir)", IMAGE_TYPES)


def derived(fields: Fields) -> Clue | None:
    """A map or a projection that the scanner computed. DERIVED alone is no sign: raw images have it too."""
    maps = r"[tr][12] ?(?:star|rho)? ?map|adc|eadc|trace|tracew|isotropic|colfa|mip|mnip|subtraction"
    endings = "(?:adc|tracew|colfa|[tr][12] ?(?:star)? images)$"
    return find(fields, maps, IMAGE_TYPES) or find(fields, endings, ["SeriesDescription"])


def angle_map(fields: Fields) -> Clue | None:
    """The flip angles that a B1+ sequence measured, as against its anatomical image."""
    return find(fields, r"flip ?angle ?map|fa ?map|famp", _OF_ONE_SERIES)


def look_locker(fields: Fields) -> Clue | None:
    """Several images are read out after one inversion."""
    if (stated := as_boolean(fields.get("LookLocker"))) is not None:
        return Clue("LookLocker", "true") if stated else None
    return find(fields, r"\w*look ?locker\w*|(?:sh)?molli\w*")


def inversion_prepared(fields: Fields) -> Clue | None:
    return find(fields, "ir", ["ScanningSequence"]) or find(fields, r"ir ?f?spgr|mp ?rage|bravo")


def mt_prepared(fields: Fields) -> Clue | None:
    return find(fields, "mtc", ["SequenceVariant"]) or find(fields, "mt|mt gems", ["ScanOptions"])


def fat_suppressed(fields: Fields) -> Clue | None:
    """By saturation, or by exciting water alone."""
    return find(fields, "s?fs|we", ["ScanOptions"])


def spin_echo(fields: Fields) -> Clue | None:
    return find(fields, "se", ["ScanningSequence"])


def steady_state(fields: Fields) -> tuple[str, Clue] | None:
    """SPGR or SSFP, and what says so. A bare "GRE" may be either."""
    for key in _OF_SPOILING:
        written = as_text(fields.get(key))
        # Words are joined, as in "True FISP"; but "slab FFE" is no bFFE.
        text = re.sub(r"(?<=[a-z]b) (?=[ft]fe)", "x", words(written)).replace(" ", "")
        spoiled, balanced = bool(_SPOILED.search(text)), bool(_BALANCED.search(text))
        if key == "SequenceVariant":
            spoiled = "sp" in words(written).split()
        elif key == "SpoilingState":
            spoiled = bool(as_boolean(text))
        if spoiled != balanced:
            return "SPGR" if spoiled else "SSFP", Clue(key, written)
    return None
