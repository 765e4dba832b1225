"""group.html: who failed, who stands out, and how the medians are spread."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from urllib.parse import quote

from qmrifit.report import charts
from qmrifit.report.cohort import WITHOUT_LOGS, Participant
from qmrifit.report.comparison import Distribution, Outlier, protocol_differences, scan_name
from qmrifit.report.pages import write_page
from qmrifit.report.panels import Panel

_FIRST_REGIONS = ("GM", "WM", "", "CSF")
# An atlas's regions in a large study would make a page that no browser opens.
_MOST_DOTS = 20_000


def write_group_page(
    out_dir: Path,
    header: Mapping[str, str],
    participants: Sequence[Participant],
    groups: Sequence[Distribution],
    outliers: Mapping[str, Sequence[Outlier]],
    averages: Sequence[Panel],
) -> Path:
    pages = {f"sub-{who.label}" for who in participants if who.has_page}

    def address(scan: str) -> str:
        """The participant's page, or without one the participant's row on this page."""
        participant = scan.split()[0]
        return f"./{quote(participant)}.html" if participant in pages else f"#{participant}"

    def plot(group: Distribution) -> str:
        points = [
            charts.Point(scan_name(row), row["median"], bool(row.get("outlier")), address(scan_name(row)))
            for row in group.rows
        ]
        return charts.distribution(points, f"Medians of {group.title}")

    by_region = defaultdict(list)
    for group in groups:
        by_region[group.region].append(group)
    plotted = {region: by_region[region] for region in _FIRST_REGIONS if region in by_region}
    if sum(len(group.rows) for group in groups) <= _MOST_DOTS:
        plotted |= sorted(by_region.items())
    decisive = {scan: items for scan, items in outliers.items() if any(item.decisive for item in items)}
    write_page(
        out_dir / "group.html",
        "group.html",
        **header,
        participants=participants,
        by_region=plotted,
        unplotted=len(by_region) - len(plotted),
        outliers=decisive,
        local_outliers={scan: items for scan, items in outliers.items() if scan not in decisive},
        differences=protocol_differences(item for who in participants for item in who.protocols),
        averages=averages,
        without_logs=WITHOUT_LOGS,
        address=address,
        plot=plot,
    )
    return out_dir / "group.html"
