"""Decides which advisories an event's latest revision gives rise to, and for how long they may still be sent.

Advisories are off unless the station file switches them on. Each kind is given once for an event.
"""

import json

from edge_agent.analysis.rules.advisory import advisories
from edge_agent.live.machine.actions import Advise, LogMessage
from edge_agent.live.machine.open_event import OpenEvent
from edge_agent.settings.line import Line
from edge_agent.settings.station import Advising
from hw_drivers.utc import NS_PER_MS, NS_PER_S, from_iso, to_iso


def advise(line: Line, settings: Advising, open_event: OpenEvent, now_ns: int) -> list[Advise | LogMessage]:
    """Returns the new advisories that follow from the latest revision. An event of unknown age counts as too old."""
    event = open_event.latest
    if event is None or not settings.enabled or (event.test and not settings.test_events):
        return []
    lasts_ns = round(settings.max_age_s * NS_PER_S)
    ages_ms = [each.after_ms for each in event.published if each.revision == event.revision]
    left_ns = lasts_ns - round(ages_ms[0] * NS_PER_MS) if ages_ms else 0
    facts = {"speaker": event.station, "test": event.test, "expires": to_iso(from_iso(event.inception) + lasts_ns)}
    new = [advisory for advisory in advisories(line, event) if advisory.kind not in open_event.advised]
    actions: list[Advise | LogMessage] = []
    for kind in dict.fromkeys(advisory.kind for advisory in new):
        open_event.advisory_given(kind)
        first, *others = (advisory for advisory in new if advisory.kind == kind)
        if others:  # it concerns both ends
            message = " ".join(each.message for each in (first, *others))
            first = first.model_copy(update={"station": None, "message": message})
        if left_ns > 0:
            actions.append(Advise(json.dumps(first.model_dump() | facts), now_ns + left_ns))
        else:
            actions.append(LogMessage(f"an advisory for {event.id} is too old, and is not sent: {first.message}"))
    return actions
