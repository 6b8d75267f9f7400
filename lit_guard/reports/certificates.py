"""The proven accuracy of the results that have certificates."""

from lit_guard.reports.entries import Entry
from lit_guard.reports.layout import NOT_RUN, Field, Table, number
from lit_guard.reports.measurements import TEST

RADIUS, BUDGET = "radius", "budget"


def with_certificates(entries: list[Entry]) -> list[Entry]:
    return [entry for entry in entries if certified_accuracy(entry, RADIUS)]


def certified_accuracy(entry: Entry, kind: str) -> dict[float, float]:
    """Return the certified accuracy at each radius or budget. Empty without a certificate."""
    prefix = f"certified/{kind}_"
    sizes = {name.removeprefix(prefix): mean for name, mean in entry.means.items() if name.startswith(prefix)}
    found = {float(size): mean for size, mean in sizes.items() if size.replace(".", "", 1).isdecimal()}
    if found and TEST in entry.means:
        found[0] = entry.means[TEST]
    return dict(sorted(found.items()))


def certificate_tables(entries: list[Entry]) -> list[Table]:
    entries = with_certificates(entries)
    found = [{kind: certified_accuracy(entry, kind) for kind in (RADIUS, BUDGET)} for entry in entries]
    sizes = {(kind, size) for its in found for kind in its for size in its[kind]} - {(BUDGET, 0)}
    columns = sorted(sizes, key=lambda column: (column[0] == BUDGET, column[1]))
    header = [
        f"Radius {size:g}" if kind == RADIUS else f"{size * 100:g}% of the edges" for kind, size in columns
    ]
    table = Table("Test nodes that are right and proven to stay so", ["Experiment", *header])
    for entry, its in zip(entries, found, strict=True):
        shares = [its[kind].get(size) for kind, size in columns]
        figures = [NOT_RUN if share is None else Field(number(share)) for share in shares]
        table.rows.append([Field(str(entry.protocol)), *figures])
    return [table] if entries else []
