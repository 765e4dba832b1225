"""Compares participants: outlying maps, and protocols that differ."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from qmrifit.frozen import frozen
from qmrifit.report.fits import Fit
from qmrifit.report.measures import Row
from qmrifit.report.pages import plain
from qmrifit.report.regions import TISSUES

# Iglewicz and Hoaglin's limit for the modified z-score, and the SD of a normal distribution over its MAD.
_Z_LIMIT, _SD_PER_MAD = 3.5, 1.4826
_FEWEST = 3
# In a smaller group the MAD is too often tiny by chance, so only a gross difference counts.
_LARGE_GROUP = 10


@frozen
class Distribution:
    """The medians of like maps in one region."""

    title: str
    method: str
    region: str
    units: str
    rows: list[Row]
    median: float


@frozen
class Outlier:
    row: Row
    title: str
    value: float
    usual: float
    units: str
    # Whether it speaks for the whole scan, and not for one small region.
    decisive: bool = True


@frozen
class Difference:
    collection: str
    parameter: str
    # The value of most scans, and their number; None if no value is the most common.
    usual: tuple[str, int] | None
    # The other values, and who has each.
    others: dict[str, list[str]]


def scan_name(row: Row) -> str:
    runs = [pair for pair in row["entities"].split("_") if pair.startswith("run-")]
    return " ".join(filter(None, [row["participant_id"], row["session_id"], *runs]))


def distributions(rows: Iterable[Row]) -> list[Distribution]:
    """Sessions and runs are pooled."""
    groups = defaultdict(list)
    for row in rows:
        if row["median"] is not None:
            entities = [pair for pair in row["entities"].split("_") if pair and not pair.startswith("run-")]
            groups[" ".join([row["suffix"], *entities]), row["method"], _region(row), row["units"]].append(
                row
            )
    return [
        Distribution(*key, members, float(np.median([row["median"] for row in members])))
        for key, members in sorted(groups.items())
    ]


def _region(row: Row) -> str:
    if "segmentation" not in row:
        return ""
    return row["region"] if row["segmentation"] == TISSUES else f"{row['region']} ({row['segmentation']})"


def _far(values: Sequence[float], least: float) -> np.ndarray:
    """`least` keeps a tight group from making outliers of differences that mean nothing."""
    distances = np.abs(np.array(values) - np.median(values))
    limit = max(_Z_LIMIT * _SD_PER_MAD * float(np.median(distances)), least)
    return (distances > limit) & (len(values) >= _FEWEST)


def mark_outliers(groups: Sequence[Distribution]) -> dict[str, list[Outlier]]:
    """Sets each row's `outlier`. Returns what is unusual in each scan, a high residual included."""
    for group in groups:
        _mark(group)
    # A whole map's median follows the share of scalp and neck in it, so tissue has the last word.
    by_tissue: dict[str, bool] = defaultdict(bool)
    for row in (row for group in groups for row in group.rows if _is_solid_tissue(row) and "outlier" in row):
        by_tissue[row["path"]] |= row["outlier"]
    found: dict[str, dict[str, Outlier]] = defaultdict(dict)
    for group in groups:
        title = f"{group.title} ({group.method})" + (f" in {group.region}" if group.region else "")
        unusual = _poor_fits(group)
        for row in group.rows:
            if not group.region and row["path"] in by_tissue:
                row["outlier"] = by_tissue[row["path"]]
            elif row.get("outlier"):
                decisive = not group.region or _is_solid_tissue(row)
                unusual.append(Outlier(row, title, row["median"], group.median, group.units, decisive))
        for item in unusual:
            found[scan_name(item.row)][item.title] = item
    return {scan: [found[scan][title] for title in sorted(found[scan])] for scan in sorted(found)}


def _is_solid_tissue(row: Row) -> bool:
    return row.get("segmentation") == TISSUES and row["region"] in ("GM", "WM")


def _mark(group: Distribution) -> None:
    rows = group.rows
    # The scale of a map in arbitrary units follows the receiver's gain.
    if group.units == "arbitrary" or len(rows) < _FEWEST:
        return
    share = 0.05 if len(rows) >= _LARGE_GROUP else 0.15
    least = share * abs(group.median)
    # The median of a field or of susceptibility lies near 0, where a relative difference says nothing.
    if group.units in ("Hz", "ppm"):
        least = max(least, float(np.median([row["iqr"] for row in rows])))
    for row, far in zip(rows, _far([row["median"] for row in rows], least)):
        row["outlier"] = bool(far)


def _poor_fits(group: Distribution) -> list[Outlier]:
    judged = [row for row in group.rows if row.get("relative_rmse") is not None]
    if not judged:
        return []
    misfits = [100 * row["relative_rmse"] for row in judged]
    usual = float(np.median(misfits))
    return [
        Outlier(row, f"Residual of {group.method}", misfit, usual, "% of the peak")
        for row, misfit, far in zip(judged, misfits, _far(misfits, max(0.5 * usual, 0.1)))
        if far and misfit > usual
    ]


def protocol_of(fit: Fit, geometry: Mapping[str, Any]) -> dict[str, str]:
    fields = dict(fit.record["acquisition"])
    fields |= fields.pop("VaryingParameters", {})
    # The scanner tunes both to each head: they are no part of a protocol.
    fields.pop("TxRefAmp", None)
    if isinstance(fields.get("ImagingFrequency"), float):
        fields["ImagingFrequency"] = round(fields["ImagingFrequency"])
    fields |= geometry
    fields |= {"B1+ corrected": "B1" in fit.record["needs"], "qmrifit version": fit.record["version"]}
    fields |= {f"Setting {key}": value for key, value in fit.record["settings"].items()}
    return {key: plain(value) for key, value in fields.items()}


def protocol_differences(protocols: Iterable[tuple[Fit, Mapping[str, str]]]) -> list[Difference]:
    collections: dict[str, dict[str, Mapping[str, str]]] = defaultdict(dict)
    owners: dict[str, set[str]] = defaultdict(set)
    for fit, protocol in protocols:
        name = " ".join([fit.method, *fit.entities("sub", "ses", "run")])
        scan = " ".join(pair for pair in fit.entities() if pair.startswith(("sub-", "ses-", "run-")))
        collections[name][scan] = protocol
        owners[name].add(f"sub-{fit.record['participant']}")
    everyone, found = sorted(set().union(*owners.values())), []
    for name, scans in sorted(collections.items()):
        found += _compare(
            name, "Maps", {who: "present" if who in owners[name] else "absent" for who in everyone}
        )
        for key in dict.fromkeys(key for protocol in scans.values() for key in protocol):
            found += _compare(name, key, {scan: item.get(key, plain(None)) for scan, item in scans.items()})
    return found


def _compare(collection: str, parameter: str, values: Mapping[str, str]) -> list[Difference]:
    holders = defaultdict(list)
    for scan, value in values.items():
        holders[value].append(scan)
    if len(holders) < 2:
        return []
    ranked = sorted(holders.items(), key=lambda item: -len(item[1]))
    (value, most), (_, next_most) = ranked[:2]
    usual = (value, len(most)) if len(most) > len(next_most) else None
    others = {value: _brief(scans, values) for value, scans in ranked[bool(usual) :]}
    return [Difference(collection, parameter, usual, others)]


def _brief(scans: Sequence[str], everyone: Iterable[str]) -> list[str]:
    """Where all the scans of a session are among them, the session stands for them."""

    def session(scan: str) -> str:
        return next((pair for pair in scan.split() if pair.startswith("ses-")), "")

    own, total = Counter(map(session, scans)), Counter(map(session, everyone))
    whole = {name for name, count in own.items() if name and 1 < count == total[name]}
    return list(
        dict.fromkeys(f"all of {session(scan)}" if session(scan) in whole else scan for scan in scans)
    )
