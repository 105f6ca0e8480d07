"""Checks the records of one disturbance against the line file, and withdraws a conclusion that they cannot bear.

Every threshold of the analysis is in primary amperes and volts, and every distance rests on the line's impedances. So
records with a wrong ratio, frequency or wiring can look like a quiet line, an external fault or a fault at another
place. The checks run from the plainest evidence to the least plain, and the first mistake is the one reported:

    each end's frequency, and its steady voltages and currents      `waveforms`, with the tests in `load`
    the fault's direction and phases, and the line's impedance      `both_ends`, with the tests in `load` and `fault`
    what the breakers did afterwards                                `aftermath`

A mistake makes the verdict undetermined. The exception is that every CT is reversed, which is undone.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from edge_agent.analysis.alignment.align import AlignedEnds
from edge_agent.analysis.checks import fault, load
from edge_agent.analysis.checks.aftermath import Aftermath, against_breakers
from edge_agent.analysis.checks.both_ends import (
    across_line,
    both_set_aside,
    explained_by_comparison,
    on_branched_line,
    proven_by_load,
    same_moment,
)
from edge_agent.analysis.checks.fault import FaultPhasors
from edge_agent.analysis.checks.line_file import IMPEDANCE, line_findings
from edge_agent.analysis.checks.load import ALL_REVERSED, CHECK_CTS, OTHER_PHASES, Mistake
from edge_agent.analysis.checks.waveforms import EndCycles, frequency_mistake, steady_mistake
from edge_agent.analysis.elements.end_signals import EndSignals
from edge_agent.analysis.line_model.parameters import series_ohm
from edge_agent.analysis.location.combine import no_location
from edge_agent.analysis.verdict.conclusion import Conclusion
from edge_agent.event import BEGAN_BEFORE_RECORD, DISTORTED_CURRENT, IN_DOUBT, UNRELATED, has_finding
from edge_agent.settings.line import Line

MISTAKE_CODES = {"frequency", "voltage_level", "current_level", "wiring", "impedance_mismatch", IN_DOUBT}

Concluded = tuple[Sequence[EndSignals], Conclusion, AlignedEnds | None]
"""The ends that were used, on one clock, the conclusion, and the alignment if there is one."""


def checked(
    line: Line, ends: Sequence[EndSignals], conclude: Callable[[Line, Sequence[EndSignals]], Concluded]
) -> Concluded:
    """Concludes, and returns what is left of the conclusion once the records have been checked."""
    used, found, aligned = conclude(line, ends)
    mistake = _find_mistake(line, ends, used, aligned, found)
    if len(used) < len(ends):  # A mistake may be why the ends could not be compared.
        unused = [EndCycles.of(end) for end in ends if all(end.end_index != own.end_index for own in used)]
        named = (
            m._replace(station=own.end.window.station).finding for own in unused if (m := _of_waveforms(line, own))
        )
        found = replace(found, findings=(*found.findings, *named))
        mistake = mistake or (same_moment(ends) if has_finding(found.findings, UNRELATED) else None)
    if mistake == ALL_REVERSED:
        ends = [_reversed(line, end) for end in ends]
        used, found, aligned = conclude(line, ends)
        undone = ALL_REVERSED._replace(remedy=f"The currents were reversed for this answer. {ALL_REVERSED.remedy}")
        if aligned and proven_by_load(line, aligned) and not _find_mistake(line, ends, used, aligned, found):
            return used, replace(found, findings=(undone.finding, *found.findings), observation=None), aligned
    if mistake and mistake.certain:
        return used, _withdrawn(line, found, mistake, aligned), aligned
    if mistake:
        return used, replace(found, findings=(mistake.finding, *found.findings), observation=None), aligned
    return used, found if aligned else _within_reach(line, found), aligned


def _reversed(line: Line, end: EndSignals) -> EndSignals:
    window = replace(end.window, currents_a=-end.window.currents_a, calibration=None)
    return EndSignals.of(line, end.end_index, window, end.onsets)


def _find_mistake(
    line: Line, given: Sequence[EndSignals], used: Sequence[EndSignals], aligned: AlignedEnds | None, found: Conclusion
) -> Mistake | None:
    """`given` are the ends as recorded, and `used` those from which `found` was concluded."""
    indices = [end.end_index for end in used]
    given = [end for end in given if end.end_index in indices]
    cycles = [EndCycles.of(end) for end in given]
    explained = bool(aligned and explained_by_comparison(line, aligned))
    at_ends = [_of_waveforms(line, each) for each in cycles]
    for end, mistake in zip(used, at_ends, strict=True):
        # The comparison of the ends may have set one end's bad voltages aside, while the load proves its currents.
        set_aside = explained and aligned and proven_by_load(line, aligned) and end.window.voltages_v is None
        if mistake and not (set_aside and not all(at_ends)):
            return mistake._replace(station=None if len(used) > 1 and all(at_ends) else end.window.station)
    onset_ns, distorted = found.inception_ns, has_finding(found.findings, *DISTORTED_CURRENT)
    if has_finding(found.findings, BEGAN_BEFORE_RECORD):  # A miswired charging current can pass for such a fault.
        healthy = all(each.ticks.size and load.is_healthy(line, each.phasors[:, 0]) for each in cycles)
        onset_ns = min((ns for end in used for ns in end.confirmed_ns), default=None) if healthy else None
    if aligned:
        # Voltages that were set aside only for disagreeing are needed to tell why they do.
        whole = [
            end.corrected(line, own.offset_ns) if both_set_aside(aligned) else own.signals
            for end, own in zip(given, aligned.ends, strict=True)
        ]
        phasors = FaultPhasors.of(line, whole, onset_ns) if onset_ns and not distorted else None
        branched = line.branches or aligned.unlisted
        mistakes = (on_branched_line if branched else across_line)(line, aligned, phasors, found, cycles)
    else:
        phasors = FaultPhasors.of(line, used, onset_ns) if onset_ns and not distorted else None
        mistakes = _of_fault_alone(line, used[0].window.station, phasors[0], found) if phasors else iter(())
    if (mistake := next(filter(None, mistakes), None)) or explained or not onset_ns:
        return mistake
    offsets_ns = [end.offset_ns for end in aligned.ends] if aligned else [0]
    after = [Aftermath.of(line, each, onset_ns + ns) for each, ns in zip(cycles, offsets_ns, strict=True)]
    return against_breakers([each for each in after if each], used, found) if all(after) else None


def _of_waveforms(line: Line, cycles: EndCycles) -> Mistake | None:
    return frequency_mistake(line, cycles) or steady_mistake(line, cycles)


def _of_fault_alone(line: Line, station: str, phasors: FaultPhasors, found: Conclusion) -> Iterator[Mistake | None]:
    if phasors.on_other_phases:
        # A series capacitor turns a balanced fault's currents just as rolled phases do.
        turned = Mistake(IN_DOUBT, "the fault current is at an angle that no network of lines gives", CHECK_CTS)
        if phasors.in_no_ratio or not load.may_be_compensated(line):
            yield OTHER_PHASES._replace(station=station)
        if found.verdict != "undetermined":
            yield turned._replace(station=station)
    # Seen from a fault behind it, an end has at least its own line ahead.
    short = phasors.direction < 0 and abs(phasors.source_ohm) < 0.7 * abs(series_ohm(line)[0])
    if short and not load.may_be_compensated(line):
        symptom = "the fault seems behind this end, but with less than the line ahead, so the CTs may be reversed"
        yield Mistake(IN_DOUBT, symptom, CHECK_CTS, "polarity", station)
    yield (mistake := fault.source_mistake(line, phasors)) and mistake._replace(station=station)


def _withdrawn(line: Line, conclusion: Conclusion, mistake: Mistake, aligned: AlignedEnds | None) -> Conclusion:
    """Returns what is left. A small time offset goes too, and so does a mismatch of ends that share the mistake."""
    faked = {"clock_offset"} if aligned and abs(aligned.ends[1].offset_ns) < line.cycle_ns else set()
    faked |= {"wiring"} if mistake.station is None else set()
    findings = (mistake.finding, *(each for each in conclusion.findings if each.code not in faked))
    fault_type = None if mistake.kind == "phases" or mistake.code == "frequency" else conclusion.fault_type
    return Conclusion("undetermined", conclusion.inception_ns, no_location(mistake.symptom), fault_type, findings)


def _within_reach(line: Line, conclusion: Conclusion) -> Conclusion:
    """One end alone puts a fault on the line by its impedance, so a doubt about that is a doubt about the zone."""
    if conclusion.verdict != "internal" or not has_finding(line_findings(line), IMPEDANCE):
        return conclusion
    return replace(conclusion, verdict="undetermined", location=no_location("the line's impedances are in doubt"))
