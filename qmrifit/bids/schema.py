"""The entities that the BIDS schema allows in a name."""

from collections.abc import Mapping
from functools import cache

# Every suffix allows these, so most names need no look at the schema, which is slow to load.
_ALWAYS = {"sub", "ses", "acq", "run", "space", "res", "desc"}


@cache
def _allowed() -> dict[tuple[str, str], set[str]]:
    """By datatype and suffix, for the MRI of raw and derivative datasets."""
    from bidsschematools.schema import load_schema

    schema = load_schema()
    keys = {name: entity["name"] for name, entity in schema.objects.entities.items()}
    found: dict[tuple[str, str], set[str]] = {}
    for rules in (schema.rules.files.raw, schema.rules.files.deriv):
        for rule in rules.values(level=2):
            for datatype in {"anat", "fmap", "dwi"} & {*rule.get("datatypes", ())}:
                for suffix in rule.get("suffixes", ()):
                    found.setdefault((datatype, suffix), set()).update(
                        keys[name] for name in rule["entities"]
                    )
    return found


def valid_entities(entities: Mapping[str, str], datatype: str, suffix: str) -> dict[str, str]:
    """Those that an image may have, but this map may not, move into acq-: dir-AP becomes acq-dirAP."""
    if entities.keys() <= _ALWAYS or (allowed := _allowed().get((datatype, suffix))) is None:
        return dict(entities)
    of_images = _allowed()["anat", "MESE"] | _allowed()["anat", "MPM"] | _allowed()["fmap", "TB1EPI"]
    moved = sorted((entities.keys() & of_images) - allowed)
    kept = {key: label for key, label in entities.items() if key not in moved}
    if moved:
        kept["acq"] = kept.get("acq", "") + "".join(key + entities[key] for key in moved)
    return kept
