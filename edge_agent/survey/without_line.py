"""Analyses one fault's records with no line file, on the line that `faultspan init` would draft from them.

What can be said of the fault's place depends on what is known of the line:

    a length                      a distance. Without an impedance too, that of a typical overhead line is used
    an impedance alone            a share of the line, in per cent
    neither, but both ends' VTs   the same. The line's reactance is the sum of the reactances from each end to the fault
    neither                       the reactance from the first end to the fault

The analysis always needs a length, for the line's charging current and travel time. It is then given that of a typical
line, and no figure that rests on that length is left in the event.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from edge_agent.analysis.checks.files import with_findings
from edge_agent.analysis.checks.guessed_impedance import guessed_impedance, typical_ohm_per_km
from edge_agent.analysis.checks.line_file import IMPEDANCE, LENGTH, SUSCEPTANCE
from edge_agent.analysis.from_records import Analysis, Source, events_from_records
from edge_agent.analysis.line_model.parameters import AERIAL_SPEED_KM_S, series_ohm
from edge_agent.analysis.location.locate import NO_IMPEDANCES
from edge_agent.analysis.records.reported import reported
from edge_agent.event import Estimate, Event, Finding
from edge_agent.line_files import line_from_text
from edge_agent.settings.line import Line, LineOfUnknownLength
from edge_agent.settings.soe import Change
from edge_agent.survey.bays import Choice
from edge_agent.survey.line_data import Known
from edge_agent.survey.line_file_draft import Draft, draft_of, survey
from hw_drivers.errors import InputError
from hw_drivers.relays.data import RelayData
from hw_drivers.utc import NS_PER_S, from_iso

_KM_PER_KV, _SHORTEST_KM, _LONGEST_KM = 0.7, 20, 400
"""The length of a long line of each voltage. One end can locate to one and a half times as far."""
_MEASURED_X1_ERROR = 0.25
"""Nine times in ten. Most of it comes from taking X0 as 3·X1, where real lines have 2.4 to 4.7."""
_NO_LINE = "the line's length and impedance are not known"
_NO_REACTANCE = "the line is not known, and no reactance to the fault could be measured"
_MORE_ENDS = (
    "these records are of one time, but of more than two ends or lines. Give one line's two ends by themselves. "
    "For a line of three or four ends, draft a line file with `faultspan init` and one record of each end"
)
_TWO_ENDS = (
    "The records are of the only two ends of one line. A third end, a large tap or another line's record would look "
    "like a wiring error too."
)
_ADVICE = "For a distance, give --length-km or --length-mi"


def analyse_without_line(
    sources: Sequence[Source], known: Known, soe: Sequence[Change] = ()
) -> tuple[Line, list[Analysis]]:
    """Returns the line, and the events of one fault's records. Raises InputError that names whatever is missing."""
    ends, others = _by_end(sources, known)
    choice = survey([end[0].record for end in ends], known)
    notes = [
        f"{source.path} shows the same end of the line as {ends[n][0].path}, and is not analysed."
        for n, source in others
    ]
    ends *= len(choice.bays) // len(ends)  # A differential relay's record holds both ends.
    drafted = draft_of(choice, known)
    if drafted.missing:
        kind = choice.bays[0].circuit.fault_type
        seen = f"the waveforms show a fault of type {kind}, but " if kind else ""
        raise InputError(f"{seen}{'; '.join(drafted.missing)}")
    if drafted.known.length:
        line = _line(drafted)
        analyses = events_from_records(line, ends, soe=soe)
    else:
        line, analyses, note = _without_length(choice, known, drafted, ends, soe)
        notes += [note] * any(each.event.verdict in ("internal", "undetermined") for each in analyses)
    assumed = (*notes, *drafted.assumed)
    more = tuple(filter(None, (reported(line, line.ends[n].station, source.record) for n, source in others)))

    def completed(event: Event) -> Event:
        unequal = not choice.loads_agree and any(finding.code == "wiring" for finding in event.findings)
        own = (text for text in event.assumed if text != guessed_impedance(line))  # The draft has said that.
        said = (*[_TWO_ENDS] * (unequal and len(choice.bays) == 2), *assumed, *own)
        event = event.model_copy(update={"assumed": said, "reported": event.reported + more})
        return with_findings(event, _series_compensation(sources))

    return line, [replace(each, event=completed(each.event)) for each in analyses]


def _by_end(sources: Sequence[Source], known: Known) -> tuple[list[list[Source]], list[tuple[int, Source]]]:
    """Returns each end's records to analyse, and each further recorder's record with the index of its end."""
    ends: list[list[Source]] = []
    others = []
    for source in sources:
        for n, end in enumerate(ends):
            if any(_follow_each_other([own, source]) for own in end):
                ends[n] = sorted([*end, source], key=lambda own: own.record.start_ns)
                break
            # Two ratios are those of two records, or else of the two ends.
            ratios = replace(known, ct_ratios=[known.ct_ratios[n]] * 2, vt_ratios=[known.vt_ratios[n]] * 2)
            own_ratios = not sources[2:] and len({*zip(known.ct_ratios, known.vt_ratios, strict=True)}) > 1
            if (pair := survey([end[0].record, source.record], known if own_ratios else ratios)).is_one_bay:
                if pair.bays[1].voltages and not (pair.bays[0].voltages or own_ratios):
                    ends[n], source = [source], end[0]
                others.append((n, source))
                break
        else:
            ends.append([source])
        if len(ends) > 2:
            raise InputError(_MORE_ENDS)
    return ends, others


def _follow_each_other(sources: Sequence[Source]) -> bool:
    """Whether one recorder made both records, one soon after the other, as of a fault and its reclose."""
    first, second = sorted((source.record.header for source in sources), key=lambda header: header.start_ns)
    alike = (first.station, first.device, first.analog) == (second.station, second.device, second.analog)
    return bool(alike and first.station and first.end_ns < second.trigger_ns < first.end_ns + 2 * NS_PER_S)


def _line(drafted: Draft) -> Line:
    return line_from_text(drafted.text, Path("the line, as the records and options give it"))


def _without_length(
    choice: Choice, given: Known, drafted: Draft, ends: list[list[Source]], soe: Sequence[Change]
) -> tuple[Line, list[Analysis], str]:
    typical_ohm = typical_ohm_per_km(drafted.voltage_kv, drafted.frequency_hz)

    def standing_in(length_km: float) -> Line:
        line = _line(draft_of(choice, replace(given, length=round(length_km, 3), length_unit="km")))
        return LineOfUnknownLength.model_construct(**dict(line))

    note = f"The line's length is not known, so the location is in per cent. {_ADVICE}."
    x1_ohm = drafted.known.z1_ohm and drafted.known.z1_ohm.imag
    if not x1_ohm:
        long = standing_in(min(max(_KM_PER_KV * drafted.voltage_kv, _SHORTEST_KM), _LONGEST_KM))
        reactances_ohm = [
            _reactance_ohm(long, events_from_records(long, [[]] * n + [end], early=True)[0].event, n)
            for n, end in enumerate(ends)
        ]
        x1_ohm = sum(filter(None, reactances_ohm))
        if len(ends) == 1 or None in reactances_ohm or x1_ohm < typical_ohm.imag:
            verdict_km = min(_charged_km(choice, drafted.frequency_hz, typical_ohm), long.length_km)
            return _in_ohms(long, standing_in(verdict_km), ends, soe)
        note = (
            f"Nothing is known of the line. The two ends measure {x1_ohm:.3g} ohms of reactance to the fault together, "
            f"which is taken for its X1, and the location is in per cent. {_ADVICE}, and --z1."
        )
    line = standing_in(x1_ohm / typical_ohm.imag)
    analyses = [replace(each, event=_in_percent(line, each.event)) for each in events_from_records(line, ends, soe=soe)]
    if not drafted.known.z1_ohm:
        analyses = [replace(each, event=_widened(each.event)) for each in analyses]
    return line, analyses, note


def _widened(event: Event) -> Event:
    """Allows for an X1 that was only measured. Its error moves a location by that share of the way between the fault
    and the point that divides the line as the two ends' currents do, which may be anywhere."""
    if event.distance_percent is None or event.interval_percent is None:
        return event
    at, (low, high) = event.distance_percent, event.interval_percent
    error = _MEASURED_X1_ERROR * math.sqrt((at - 50) ** 2 + 50**2 / 3)
    interval = max(at - math.hypot(at - low, error), 0), min(at + math.hypot(high - at, error), 100)
    return event.model_copy(update={"interval_percent": tuple(round(percent, 2) for percent in interval)})


def _reactance_ohm(line: Line, event: Event, end_index: int = 0) -> float | None:
    """Returns the positive-sequence reactance from an end to the fault, which may lie beyond the line's own end."""
    weighted = [each.weight * each.distance_km for each in event.estimates if each.distance_km is not None]
    if not weighted or event.verdict not in ("internal", "undetermined"):
        return None
    share = math.fsum(weighted) / line.length_km
    return max(1 - share if end_index else share, 0.0) * series_ohm(line)[0].imag


def _charged_km(choice: Choice, frequency_hz: int, typical_ohm: complex) -> float:
    """Returns the length that would draw the two ends' net charging current, or infinity if that is not measured."""
    if len(choice.bays) < 2 or not all(bay.voltages for bay in choice.bays):
        return math.inf
    first = choice.bays[0]
    siemens_km = (math.tau * frequency_hz / AERIAL_SPEED_KM_S["overhead"]) ** 2 / typical_ohm.imag
    charging_a = sum(bay.load_a.imag for bay in choice.bays)
    return max(charging_a / (abs(first.positive(first.circuit.before)[0]) * siemens_km or math.inf), _SHORTEST_KM)


def _in_ohms(
    long: Line, likely: Line, ends: list[list[Source]], soe: Sequence[Change]
) -> tuple[Line, list[Analysis], str]:
    """The verdict is reached with no impedance, so that one end cannot take a fault to be within a made-up reach."""
    line = likely.model_copy(update={"impedance": None})
    located = [each.event for each in events_from_records(long, ends, soe=soe)]
    analyses = []
    for each in events_from_records(line, ends, soe=soe):
        event, at_ns = _in_percent(line, each.event), from_iso(each.event.inception)
        twins = (own for own in located if abs(from_iso(own.inception) - at_ns) < 2 * line.cycle_ns)
        ohms = _reactance_ohm(long, next(twins, event))
        reason = event.reason if event.reason != NO_IMPEDANCES else _NO_REACTANCE if ohms is None else _NO_LINE
        update = {"reactance_ohm": None if ohms is None else round(ohms, 2), "reason": reason}
        analyses.append(replace(each, event=event.model_copy(update=update)))
    note = f"Nothing is known of the line. A reactance to a ground fault takes X0 as 3·X1. {_ADVICE}, and --z1."
    return line, analyses, note


def _in_percent(line: Line, event: Event) -> Event:
    def percent(km: float) -> float:
        return round(100 * km / line.length_km, 2)

    def estimate(own: Estimate) -> Estimate:
        if own.distance_km is None or own.uncertainty_km is None:
            return own
        shares = {"distance_percent": percent(own.distance_km), "uncertainty_percent": percent(own.uncertainty_km)}
        return own.model_copy(update=shares | {"distance_km": None, "uncertainty_km": None})

    located = event.distance_km is not None
    return event.model_copy(
        update=dict.fromkeys(("distance_km", "interval_km", "patrol"))
        | {
            "distance_percent": None if event.distance_km is None else percent(event.distance_km),
            "interval_percent": event.interval_km and tuple(map(percent, event.interval_km)),
            "reason": "the line's length is not known" if located else event.reason,
            "estimates": tuple(map(estimate, event.estimates)),
            "findings": tuple(f for f in event.findings if f.code not in (LENGTH, IMPEDANCE, SUSCEPTANCE)),
        }
    )


def _series_compensation(sources: Sequence[Source]) -> list[Finding]:
    relays = filter(None, (RelayData.of(source.record) for source in sources))
    message = (
        "The relay is set for series compensation, but does not say where the capacitor is. If it is on this line, "
        "the location may be far off: write a line file with [series_capacitor]."
    )
    return [Finding(code=IMPEDANCE, station=None, message=message)] * any(relay.series_compensated for relay in relays)
