"""The public functions that other programs call. They are thin wrappers over the code that the commands use."""

from collections.abc import Sequence

from edge_agent.analysis.from_records import Source, events_from_records
from edge_agent.analysis.records.time_zones import on_utc
from edge_agent.event import Event
from edge_agent.settings.line import Line
from hw_drivers.record import Record

Records = Record | Sequence[Record]


def analyze_records(
    line: Line, first: Records = (), second: Records = (), third: Records = (), fourth: Records = ()
) -> Event:
    """Analyses one disturbance from the record, or the records, of each end of the line.

    If only one end has records, the result is single-ended. If the records hold several events, this is the first.
    """
    return analyze_events(line, first, second, third, fourth)[0]


def analyze_events(
    line: Line, first: Records = (), second: Records = (), third: Records = (), fourth: Records = ()
) -> list[Event]:
    """Returns every event in the records that `analyze_records` takes, such as a new fault after a good reclose."""
    ends = ([given] if isinstance(given, Record) else given for given in (first, second, third, fourth))
    sources = [
        [Source(on_utc(line.ends[n], record) if n < len(line.ends) else record) for record in records]
        for n, records in enumerate(ends)
    ]
    return [analysis.event for analysis in events_from_records(line, sources)]
