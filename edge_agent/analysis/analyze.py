"""Analyses one disturbance, from a window of samples at each end of the line.

Live agents, the commands and the centre all come through `analyze`. It aligns the two ends, reaches a verdict and a
fault location, measures what the relays and breakers did, and runs the rules on those measurements. If the ends'
records cannot be compared, it falls back to a single-ended result and adds a finding that says why. A conclusion
stands only if the records pass their checks against the line file.
Megahertz records of the same fault sharpen its location, and `analyze_waves` takes them when there are no others.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from edge_agent.analysis.alignment.align import AlignedEnds, align
from edge_agent.analysis.alignment.calibration import Observation, merged
from edge_agent.analysis.alignment.unlisted_tap import UNLISTED_TAP
from edge_agent.analysis.cause.hint import with_cause
from edge_agent.analysis.cause.signs import signs, wave_signs
from edge_agent.analysis.checks.records import MISTAKE_CODES, Concluded, checked
from edge_agent.analysis.checks.settings import settings_findings
from edge_agent.analysis.classifier.cross_check import second_opinion
from edge_agent.analysis.elements.end_signals import EndSignals
from edge_agent.analysis.line_model.parameters import as_cached
from edge_agent.analysis.location.observations import of_healthy_line
from edge_agent.analysis.location.patrol import patrol
from edge_agent.analysis.megahertz.conclude import from_waves, with_waves
from edge_agent.analysis.megahertz.waves import Wave
from edge_agent.analysis.protection.line_outcome import outcome
from edge_agent.analysis.protection.measure import measure
from edge_agent.analysis.rules.engine import judge
from edge_agent.analysis.signals.window import Window
from edge_agent.analysis.verdict.conclusion import Conclusion
from edge_agent.analysis.verdict.missing_ends import from_one_end_of_tree, from_some_ends
from edge_agent.analysis.verdict.one_ended import from_one_end
from edge_agent.analysis.verdict.two_ended import from_two_ends, only_end_with_inception
from edge_agent.analysis.warm_up import made_up_fault
from edge_agent.event import DISTORTED_CURRENT, UNRELATED, Event, Finding, event_id, has_finding
from edge_agent.settings.line import Line
from hw_drivers.errors import InputError
from hw_drivers.utc import NS_PER_US, to_iso


def analyze(line: Line, *windows: Window | None, early: bool = False, waves: Sequence[Wave | None] = ()) -> Event:
    """Returns the event for the first internal fault or, if there is none, for the first disturbance.

    The windows are in the order of the line's ends, and any may be missing. An `early` revision stops at the verdict
    and the fault location: the protection is neither measured nor judged.
    """
    line = as_cached(line)
    return analyze_signals(line, EndSignals.of_all(line, windows), early=early, waves=waves)


def analyze_signals(
    line: Line, ends: Sequence[EndSignals], *, early: bool = False, waves: Sequence[Wave | None] = ()
) -> Event:
    """Does the same for a caller that already has the windows' pick-ups and ticks."""
    if not ends:
        raise InputError("there is nothing to analyse: give the samples of at least one end")
    used, conclusion, aligned = checked(line, ends, _conclude)
    conclusion = second_opinion(line, used, conclusion)
    if any(waves):
        conclusion = with_waves(line, conclusion, waves, merged(*(end.window.calibration for end in ends)))
    window = used[0].window
    inception_ns = conclusion.inception_ns or window.trigger_ns or window.start_ns
    event = _event(line, window.station, inception_ns, conclusion, aligned)
    if early:
        return event
    event = with_cause(line, event, signs(line, used, aligned, event))
    tapped = aligned.unlisted.added_to(line) if aligned and aligned.unlisted else line
    measured = measure(tapped, used, conclusion, inception_ns)
    return judge(line, event.model_copy(update={"ends": measured, "outcome": outcome(event.verdict, measured)}))


def analyze_waves(line: Line, waves: Sequence[Wave | None], calibration: str | None = None) -> Event:
    """Returns the event from megahertz records alone. They show nothing of the relays or the breakers."""
    conclusion, timed = from_waves(line, waves, calibration)
    wave = next(filter(None, timed or waves))
    event = _event(line, wave.station, conclusion.inception_ns or wave.start_ns, conclusion, None)
    event = with_cause(line, event, wave_signs(timed, event))
    return judge(line, event.model_copy(update={"basis": "two_ended" if len(timed) == 2 else "one_ended"}))


def observe(line: Line, first: Window, second: Window, waves: Sequence[Wave | None] = ()) -> Observation | None:
    """Returns what this disturbance can add to the line's calibration, if anything."""
    if line.branches:
        return None
    line = as_cached(line)
    ends = EndSignals.of_all(line, [replace(window, calibration=None) for window in (first, second)])
    _, conclusion, aligned = checked(line, ends, _conclude)
    if has_finding(conclusion.findings, *MISTAKE_CODES):
        return None
    if aligned is None or conclusion.inception_ns is None or conclusion.verdict not in ("external", "no_fault"):
        return with_waves(line, conclusion, waves, None).observation
    saturated = has_finding(conclusion.findings, *DISTORTED_CURRENT)
    external = conclusion.verdict == "external"
    return of_healthy_line(line, aligned, conclusion.inception_ns, external=external, saturated=saturated)


def _aligned(line: Line, ends: Sequence[EndSignals]) -> tuple[Line, AlignedEnds | None]:
    """Aligns the ends. If they show a tap that the line file does not list, the line is returned with one."""
    aligned = align(line, ends)
    if aligned is None or not aligned.unlisted:
        return line, aligned
    line, found = aligned.unlisted.added_to(line), [f for f in aligned.findings if f.code in (UNLISTED_TAP, "wiring")]
    if (again := align(line, ends)) is None:
        return line, None
    findings = tuple(dict.fromkeys((*found, *(f for f in again.findings if f.code != UNLISTED_TAP))))
    # Currents that disagree even with the tap are miswired, whatever else is so.
    settled = again if again.current_mismatch else aligned
    return line, replace(settled, ends=again.ends, prefault=aligned.prefault, findings=findings)


def _conclude(line: Line, ends: Sequence[EndSignals]) -> Concluded:
    """Returns the ends that were used, on one clock, the conclusion, and the alignment if there is one."""
    if len(ends) == 1:
        return ends, _from_one_end(line, ends[0]), None
    line, aligned = _aligned(line, ends)
    if aligned and len(aligned.ends) < len(line.ends):
        return _without_an_end(line, ends, aligned)
    if aligned is None or (conclusion := from_two_ends(line, aligned)) is None:
        reporting = next((end for end in ends if end.confirmed_ns), ends[0])
        return _single_ended(line, reporting, UNRELATED, "The ends' records do not show the same disturbance.")
    if (index := only_end_with_inception(line, aligned, conclusion)) is not None:
        late = max((end for end in aligned.signals if end.end_index != index), key=lambda end: end.window.start_ns)
        why = f"The samples of {late.window.station} begin too late to be compared."
        if len(ends) == 2:
            return _single_ended(line, ends[index], "late_record", why)
        used, conclusion, aligned = _conclude(line, [end for end in ends if end.end_index != late.end_index])
        finding = Finding(code="late_record", station=None, message=why)
        return used, replace(conclusion, findings=(finding, *conclusion.findings)), aligned
    return aligned.signals, conclusion, aligned


def _from_one_end(line: Line, end: EndSignals) -> Conclusion:
    return from_one_end_of_tree(line, end) if line.branches else from_one_end(line, end)


def _without_an_end(line: Line, given: Sequence[EndSignals], aligned: AlignedEnds) -> Concluded:
    conclusion, alone = from_some_ends(line, aligned)
    findings = []
    for index in sorted(set(range(len(line.ends))) - {end.end_index for end in aligned.signals}):
        station, unrelated = line.ends[index].station, any(end.end_index == index for end in given)
        why = (
            f"The record of {station} does not show this disturbance"
            if unrelated
            else f"No record of {station} was used"
        )
        findings.append(Finding(code="missing_end", station=station, message=f"{why}, so the result is less certain."))
    conclusion = replace(conclusion, findings=(*findings, *conclusion.findings))
    return ([alone], conclusion, None) if alone else (aligned.signals, conclusion, aligned)


def _single_ended(line: Line, reporting: EndSignals, code: str, why: str) -> Concluded:
    finding = Finding(
        code=code, station=None, message=f"{why} The result is single-ended, from {reporting.window.station}."
    )
    conclusion = _from_one_end(line, reporting)
    return [reporting], replace(conclusion, findings=(finding, *conclusion.findings)), None


def warm(line: Line) -> None:
    """Loads everything that would otherwise load during the first real fault, except users' rules.

    Importing this module has already loaded the compiled kernels.
    """
    np.fft.rfft(np.ones(2))  # The made-up fault does not reach every use of the FFT.
    analyze(line.model_copy(update={"rules": ()}), *made_up_fault(line))


def _event(line: Line, station: str, inception_ns: int, conclusion: Conclusion, aligned: AlignedEnds | None) -> Event:
    location, calibrations = conclusion.location, [w.calibration for w in aligned.windows] if aligned else []
    return Event(
        line=line.name,
        id=event_id(station, inception_ns),
        basis="two_ended" if aligned else "one_ended",
        clock_error_us=round(aligned.clock_error_ns / NS_PER_US, 1) if aligned else None,
        verdict=conclusion.verdict,
        fault_type=conclusion.fault_type,
        beyond=conclusion.beyond,
        inception=to_iso(inception_ns),
        branch=location.branch,
        distance_km=location.distance_km,
        interval_km=location.interval_km,
        reason=location.reason,
        patrol=patrol(line, location.distance_km, location.interval_km, location.branch)
        if location.distance_km is not None and location.interval_km
        else None,
        fault_current_a=conclusion.fault_current_a,
        fault_ohm=conclusion.fault_ohm,
        findings=conclusion.findings + settings_findings(line, location.interval_km, calibrations, location.branch),
        estimates=location.estimates,
        calibrated_from=location.calibrated_from,
    )
