"""Compares participants: outlying maps, and protocols that differ."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qmrifit.report.fits import Fit
from qmrifit.report.measures import Row
from qmrifit.report.pages import plain

# Iglewicz and Hoaglin's limit for the modified z-score, and the SD of a normal distribution over its MAD.
_Z_LIMIT, _SD_PER_MAD = 3.5, 1.4826
_FEWEST = 3
# In a smaller group the MAD is too often tiny by chance, so only a gross difference counts.
_LARGE_GROUP = 10


@dataclass(frozen=True)
class Distribution:
    """The medians of like maps in one region."""

    title: str
    method: str
    region: str
    units: str
    rows: list[Row]
    median: float


@dataclass(frozen=True)
class Outlier:
    row: Row
    title: str
    value: float
    usual: float
    units: str


@dataclass(frozen=True)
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
            region = f"{row['region']} ({row['segmentation']})" if "segmentation" in row else ""
            groups[" ".join([row["suffix"], *entities]), row["method"], region, row["units"]].append(row)
    return [
        Distribution(*key, members, float(np.median([row["median"] for row in members])))
        for key, members in sorted(groups.items())
    ]


def _far(values: Sequence[float], least: float) -> np.ndarray:
    """`least` keeps a tight group from making outliers of differences that mean nothing."""
    distances = np.abs(np.array(values) - np.median(values))
    limit = max(_Z_LIMIT * _SD_PER_MAD * float(np.median(distances)), least)
    return (distances > limit) & (len(values) >= _FEWEST)


def mark_outliers(groups: Iterable[Distribution]) -> list[Outlier]:
    """Sets each row's `outlier`. Also finds the fits whose residual is unusually high."""
    found: dict[tuple[str, str], Outlier] = {}
    for group in groups:
        rows = group.rows
        # The scale of a map in arbitrary units follows the receiver's gain.
        if group.units != "arbitrary" and len(rows) >= _FEWEST:
            spread = float(np.median([row["iqr"] for row in rows]))
            # A field's median lies near 0, where a relative difference says nothing.
            share = 0.05 if len(rows) >= _LARGE_GROUP else 0.15
            least = max(share * abs(group.median), spread if group.units == "Hz" else 0.0)
            title = f"{group.title} ({group.method})" + (f" in {group.region}" if group.region else "")
            for row, far in zip(rows, _far([row["median"] for row in rows], least)):
                row["outlier"] = bool(far)
                if far:
                    found[scan_name(row), title] = Outlier(
                        row, title, row["median"], group.median, group.units
                    )
        judged = [row for row in rows if row.get("relative_rmse") is not None]
        if misfits := [100 * row["relative_rmse"] for row in judged]:
            usual, title = float(np.median(misfits)), f"Residual of {group.method}"
            for row, misfit, far in zip(judged, misfits, _far(misfits, max(0.5 * usual, 0.1))):
                if far and misfit > usual:
                    found[scan_name(row), title] = Outlier(row, title, misfit, usual, "% of the peak")
    return [found[key] for key in sorted(found)]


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
