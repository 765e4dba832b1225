"""Which of an image's fields its maps inherit: all that describe the acquisition, known to qmrifit or not."""

import math
import re
from collections.abc import Mapping
from functools import cache
from typing import Any

from qmrifit.bids.fields import TYPED, typed

# A field with one of these words in its name may identify a person, a place or a day.
_PERSONAL = re.compile(
    r"\b(patients?|subjects?|participants?|persons?|volunteers?|names?|initials|birth\w*|dob|age|sex|gender"
    r"|weight|height|bmi|ethnic\w*|pregnan\w*|occupation|medical|history|diagnos\w*|allerg\w*|mrn|ssn|ids?|uids?"
    r"|uuid|guid|identifiers?|accession|study|visit|admission|dates?|datetime|timestamp|operators?|physicians?"
    r"|technologist|technician|radiographer|investigator|users?|requested|requesting|performed|procedure"
    r"|address|phone|telephone|email|contact|institution\w*|department|station|site|serial|comments?|notes?"
    r"|remarks?|paths?|folder|directory|dir|filenames?|files?|(sur|first|last|fore|host|user)name|pseudonym|pid"
    r"|race|handedness|smok\w*|medications?|indication|insurance|nhs|case|exam\w*|doctor|referring|owner"
    r"|authors?|created|hospital|clinic|city|country|zip|postal|postcode|year|timezone)\b"
    r"|^(acq|acquisition|series|session|content|instance creation|scan|start|end) time$|^time of |^location$"
    # The same without capitals to part the words.
    r"|patient|birth|physician|operator|instanceuid|serialnumber|^(subject|study|acquisition(date|time))"
    r"|(scan|series|exam|acq)(date|uid)"
)
# These describe a file, its conversion or its header, and would be untrue of a map.
_OF_THE_FILE = re.compile(
    r"^(dcmmeta|csa|global|time$|wip|private|heudiconv|conversion|bids|estimation|philips|use philips|raw "
    r"|image type|intended for|units$|description$|sources|based on|spatial reference"
    r"|skull stripped|series number|acquisition number|instance number|echo number"
    r"|consistency info|b0 field source|multipart|resolution$"
    r"|density$|num volumes|parts$|dim\d|mask$|type$|nominal$|labels$|deidentification|rescale|scale slope)"
)
# Not personal, though they have such a word.
_HARMLESS = re.compile(
    r"^(\w+ )?(sequence|coil) name$|^(protocol|task|(manufacturers? )?model) name$"
    r"|^patient position$|^b0 field identifier$"
)
# Whatever its field is called: a date, a time of day, a DICOM UID, an e-mail address or a path.
_PERSONAL_TEXT = re.compile(
    r"(?<![0-9])(19|20)\d\d([-./]?)(0[1-9]|1[0-2])\2[0-3]\d|\b\d\d?[-./]\d\d?[-./](19|20)\d\d\b|\d\d:\d\d:\d\d"
    r"|\d+(\.\d+){6}|\w@[\w-]+\.[a-z]{2}|^(/|[A-Za-z]:\\|\\\\)\w+[/\\]"
)
_LONGEST_TEXT, _LONGEST_LIST = 256, 512


@cache
def is_acquisition_field(key: str) -> bool:
    spaced = re.sub(r"(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])|[\W_]+", " ", key).strip().lower()
    if key in TYPED or _HARMLESS.search(spaced):
        return True
    # A key that begins with no letter is a DICOM tag, which may be any of the above.
    is_tag = not key[:1].isalpha() or re.search(r"[0-9a-f]{4} ?[0-9a-f]{4}$", spaced)
    return not (is_tag or _PERSONAL.search(spaced) or _OF_THE_FILE.search(spaced))


def _is_plain(value: Any) -> bool:
    if isinstance(value, str):
        return len(value) <= _LONGEST_TEXT and value.isprintable()
    return isinstance(value, int) or (isinstance(value, float) and math.isfinite(value))


def identifies(value: Any) -> bool:
    """Whether a text, or one in a list, may identify a person or a day."""
    items = value if isinstance(value, list) else [value]
    return any(isinstance(item, str) and _PERSONAL_TEXT.search(item) for item in items)


def plain_value(value: Any) -> Any:
    """A number, a line of text or a list of them, as it is. Anything larger is a header dump: None."""
    if isinstance(value, list):
        return value if 0 < len(value) <= _LONGEST_LIST and all(map(_is_plain, value)) else None
    return value if _is_plain(value) else None


def inheritable(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Known fields come first, and in the type that the standard gives them."""
    known = {key: typed(key, fields[key]) for key in TYPED if key in fields}
    others = {
        key: plain_value(value)
        for key, value in fields.items()
        if key not in known and is_acquisition_field(key)
    }
    return {key: value for key, value in (known | others).items() if value is not None}
