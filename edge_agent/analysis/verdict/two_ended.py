"""The double-ended verdict, from the differential element on all of a line's ends, once they are aligned.

If a phase operates, the fault is internal, unless something else could have caused the differential current: clocks or
wiring that no pre-fault load has proven, or a CT that saturated in an external fault. If no phase operates, the
disturbance is an external fault or no fault, provided that both ends have the samples to show it. In every other case
the verdict is undetermined, and its reason says what was lacking. On a tapped line, a disturbance may also be a fault
past a tap's transformer, which is external, or a tap being switched, which is no fault.
"""

from dataclasses import replace

import numpy as np

from edge_agent.analysis.alignment.align import AlignedEnds, ClockProof
from edge_agent.analysis.alignment.prefault import EndPhasors, time_offset
from edge_agent.analysis.alignment.wiring import miswired_through_fault, unexplained_a
from edge_agent.analysis.elements.ct_saturation import saturation_findings
from edge_agent.analysis.elements.differential import GAP, HALF_TICKS, PHASES, SLOPE
from edge_agent.analysis.elements.end_signals import EndSignals
from edge_agent.analysis.elements.external_fault import (
    AFTER_TICKS,
    BEFORE_TICKS,
    DESCRIBED_TICKS,
    both_saw_it,
    describe_external,
    is_external_fault,
)
from edge_agent.analysis.elements.fault_interval import DifferentialTrace, Fault, differential_trace, internal_fault
from edge_agent.analysis.elements.phase_selection import one_ended_type
from edge_agent.analysis.elements.taps import first_cause
from edge_agent.analysis.line_model.parameters import least_fault_a, travel_s
from edge_agent.analysis.line_model.spurs import taps
from edge_agent.analysis.location.combine import no_location
from edge_agent.analysis.location.fault_quantities import current_and_resistance
from edge_agent.analysis.location.locate import locate
from edge_agent.analysis.location.on_tree import locate_on_tree
from edge_agent.analysis.location.single_ended import TerminalPhasors
from edge_agent.analysis.signals.phasors import PHASOR_TICKS, tick_phasors
from edge_agent.analysis.signals.ticks import CYCLE_TICKS, REACH_TICKS, tick_at, tick_time_ns
from edge_agent.analysis.verdict.conclusion import Conclusion
from edge_agent.event import BEGAN_BEFORE_RECORD, IN_DOUBT, Finding, has_finding
from edge_agent.settings.line import Line
from hw_drivers.arrays import Floats
from hw_drivers.utc import NS_PER_S

_TOO_BRIEF = "the samples end just as a differential current begins"
_MASKED = "there is an external fault, but a steady differential current may be a second fault on this line"
_MISMATCHED = "the ends' currents disagree before the disturbance"
_WITHIN_RATING = "the differential current looks like a fault on the line, but is within the taps' rating"
_TRIPPED_CYCLES = 3  # after the first pole opens: the other ends have opened too, and none has reclosed
_OPPOSED = 0.2  # correlation: a CT that passes a tenth of its current still shows more
_RESTRAINED_MISMATCH = 0.18  # of the load: the differential's slope covers a ratio error up to this


def from_two_ends(line: Line, aligned: AlignedEnds) -> Conclusion | None:
    """Returns the conclusion, or None if the two ends did not record the same disturbance."""
    onsets_ns = sorted(onset_ns for end in aligned.signals for onset_ns in end.confirmed_ns)
    first_ns = min(onsets_ns, default=None)
    if aligned.current_mismatch > _RESTRAINED_MISMATCH and not aligned.unlisted:
        return Conclusion("undetermined", first_ns, no_location(_MISMATCHED), None, aligned.findings)
    trace = differential_trace(line, *aligned.signals)
    fault = internal_fault(line, trace, aligned.signals)
    if (unblocked := trace.unblocked()) and first_ns and not saturation_findings(line, aligned.signals, first_ns):
        if not fault:
            return Conclusion("undetermined", first_ns, no_location(_MASKED), None, aligned.findings)
        fault = internal_fault(line, unblocked, aligned.signals)
    if fault:
        at = tick_at(line, fault.inception_ns) - trace.first
        if not fault.began_before_record and not both_saw_it(
            line, trace.between(at - CYCLE_TICKS - REACH_TICKS, at + CYCLE_TICKS - REACH_TICKS)
        ):
            return None
        return _internal_if_plausible(line, aligned, fault)
    onsets_ns = onsets_ns or trace.disturbance_starts_ns(line)
    if at_tap := _at_tap(line, aligned, trace, onsets_ns):
        return at_tap
    for onset_ns in onsets_ns:
        at = tick_at(line, onset_ns) - trace.first
        if not is_external_fault(line, trace.between(at - BEFORE_TICKS, at + AFTER_TICKS)):
            continue
        # A dying inrush can pick up again and again, so each is compared with the time before the first.
        began = tick_at(line, onsets_ns[0]) - trace.first
        cause = first_cause(line, trace.between, at, began)[0] if taps(line) else "elsewhere"
        if cause == "line" and at == began and not saturation_findings(line, aligned.signals, onset_ns):
            return Conclusion("undetermined", onset_ns, no_location(_WITHIN_RATING), None, aligned.findings)
        if cause != "switching":
            return _external(line, aligned, onset_ns, trace.between(at - DESCRIBED_TICKS, at + AFTER_TICKS))
    if reason := _why_inconclusive(line, trace, onsets_ns):
        return Conclusion("undetermined", first_ns, no_location(reason), None, aligned.findings)
    return Conclusion("no_fault", first_ns, no_location("there is no fault"), None, aligned.findings)


def _at_tap(line: Line, aligned: AlignedEnds, trace: DifferentialTrace, onsets_ns: list[int]) -> Conclusion | None:
    """Returns the conclusion for a fault past a tap's transformer, or for a current that may be one."""
    # Shared between the ends, a fault past a transformer may be too weak for any of them to confirm its pick-up.
    earliest_ns = sorted(onset.inception_ns for end in aligned.signals for onset in end.onsets)[:1]
    ticks = sorted({tick_at(line, ns) - trace.first for ns in (*earliest_ns, *onsets_ns[:1])})
    weak = ((at, *first_cause(line, trace.between, at)) for at in ticks)
    causes = [*trace.at_taps, *(each for each in weak if each[1] == "past_transformer")] if taps(line) else []
    # A current that is clear in one cycle and not in the next is the same current.
    causes.sort(key=lambda each: ("past_transformer", "switching", "elsewhere", "unclear").index(each[1]))
    if not causes or causes[0][1] in ("switching", "elsewhere"):
        return None
    at, _, tap = causes[0]
    near_ns = tick_time_ns(line, trace.first + at)
    onset_ns = max((ns for ns in onsets_ns if ns < near_ns + line.cycle_ns), default=near_ns)
    if tap is None:
        reason = "the differential current may be a fault on the line, or in or past a tap's transformer"
        return Conclusion("undetermined", onset_ns, no_location(reason), None, aligned.findings)
    which = f"of the tap {tap.name}" if tap.name else "of a tap that the line file does not list"
    location = replace(no_location(f"the fault is past the transformer {which}"), branch=tap.name or None)
    return Conclusion("external", onset_ns, location, None, aligned.findings)


def only_end_with_inception(line: Line, aligned: AlignedEnds, conclusion: Conclusion) -> int | None:
    """Returns the index of the only end that recorded the inception, if the other's later samples settle nothing.

    Without shared pre-fault samples, nothing tests the clocks. Load that is compared at two different moments then
    looks like a fault that was there all along. So does a real fault, when the late end's clearing has been lined up
    with the other end's inception.
    """
    began_before_record = has_finding(conclusion.findings, BEGAN_BEFORE_RECORD)
    unproven = began_before_record and aligned.clock_proof < ClockProof.LOCKED
    if not (unproven or conclusion.verdict == "undetermined"):
        return None
    early, *_, late = sorted(aligned.signals, key=lambda end: end.window.start_ns)
    if not aligned.prefault and early.confirmed_ns and early.confirmed_ns[0] < late.window.start_ns + 2 * line.cycle_ns:
        return early.end_index
    rises_a = [_first_rise_a(line, end) for end in aligned.signals]
    opposed = min(rises_a) < -least_fault_a(line) and max(rises_a) > least_fault_a(line)
    return aligned.signals[int(np.argmax(rises_a))].end_index if unproven and opposed else None


def _first_rise_a(line: Line, end: EndSignals) -> float:
    """Returns how much the largest RMS phase current grew at an end's first onset."""
    if not end.confirmed_ns:
        return 0.0
    at = tick_at(line, end.confirmed_ns[0])
    before, after = (
        end.own_ticks.between(first, first + HALF_TICKS)[3:] for first in (at - HALF_TICKS, at + CYCLE_TICKS)
    )
    return float(np.nan_to_num(np.sqrt((after**2).mean(axis=1).max()) - np.sqrt((before**2).mean(axis=1).max())))


def _external(line: Line, aligned: AlignedEnds, onset_ns: int, ticks: Floats) -> Conclusion:
    """Concludes that the fault is external. It has the widest type to which both ends saw it evolve."""
    kind, beyond = describe_external(line, ticks)
    types = (one_ended_type(window, line.frequency_hz) for window in aligned.windows)  # Each takes a whole record.
    if kind and not kind.startswith("ABC") and (widest := next(types)) and set(kind) - {"G"} < set(widest) - {"G"}:
        kind = widest if all(other == widest for other in types) else kind
    findings = (*aligned.findings, *saturation_findings(line, aligned.signals, onset_ns))
    return Conclusion("external", onset_ns, no_location("the fault is not on this line"), kind, findings, beyond=beyond)


def _internal_if_plausible(line: Line, aligned: AlignedEnds, fault: Fault) -> Conclusion:
    """Concludes that the fault is internal, unless it fails a plausibility check."""

    def undetermined(reason: str, *findings: Finding) -> Conclusion:
        return Conclusion("undetermined", fault.inception_ns, no_location(reason), None, (*aligned.findings, *findings))

    if fault.truncated:
        return undetermined(_TOO_BRIEF)
    if aligned.clock_proof == ClockProof.NONE or (fault.began_before_record and _alignment_suspect(aligned)):
        reason = "too little was sampled before the disturbance to prove the clocks"
        return undetermined(reason, *_before_record_findings(fault))
    loaded = bool(aligned.prefault and aligned.prefault.loaded(line))
    # On a line with branches, a wrong CT can hide in the taps' load, or in an end's small share of the line's.
    proven = loaded and not line.branches
    during, change = (None, None) if proven else _fault_phasors(line, aligned, fault)
    # Incremental currents leave out the taps' load, which would spoil the estimate of a ratio.
    tested = change if line.branches and aligned.prefault else during
    if tested and (miswired := miswired_through_fault(line, tested, aligned.prefault)):
        if not (line.branches and not aligned.current_mismatch and _tripped(line, aligned, fault)):
            reason = "the load did not prove the wiring, and the fault currents suggest an error in it"
            return undetermined(reason, miswired)
        message = f"{miswired.message} The load is too light to rule that out, but the line tripped. Check the CTs."
        aligned = replace(
            aligned, findings=(*aligned.findings, Finding(code=IN_DOUBT, station=miswired.station, message=message))
        )
    if (
        during
        and not loaded
        and _explained_by_offset(line, during, any_offset=aligned.clock_proof < ClockProof.PREFAULT)
    ):
        return undetermined("there was no load to prove the clocks, and an error in one would explain the differential")
    # A large ratio error can add to the type as the poles open. It does not affect the type that one end sees.
    own_types = (one_ended_type(window, line.frequency_hz) for window in aligned.windows)
    if aligned.current_mismatch > _RESTRAINED_MISMATCH and fault.type[:3] not in (str(own)[:3] for own in own_types):
        return undetermined(_MISMATCHED)
    saturation = saturation_findings(line, aligned.signals, fault.window_ns)
    if _may_be_external(line, aligned, fault, saturation):
        reason = "a saturated CT or a clipped input reads too low, so the fault may be external"
        return undetermined(reason, *saturation)
    return _internal(line, aligned, fault, saturation)


def _tripped(line: Line, aligned: AlignedEnds, fault: Fault) -> bool:
    """Whether the faulted phases went dead. Relays that share the miswired CTs could do that for an external fault."""
    stop, phases = tick_at(line, fault.opening_ns) + _TRIPPED_CYCLES * CYCLE_TICKS, list(fault.phases)
    sizes = np.abs([tick_phasors(end.own_ticks.between(stop - PHASOR_TICKS, stop)) for end in aligned.signals])
    lowest_v, largest_a = sizes[:, :3][:, phases].max(axis=1).min(), sizes[:, 3:][:, phases].max()
    return bool(lowest_v < line.phase_voltage_v / 2 and largest_a < least_fault_a(line))


def _alignment_suspect(aligned: AlignedEnds) -> bool:
    """Whether unlocked ends needed a time correction other than whole seconds, or failed a wiring check.

    For a fault that began before the records, the supposed pre-fault phasors were fault phasors. Such a correction or
    finding may then come from the fault itself, and the alignment cannot be trusted.
    """
    mismatched = any(finding.code != "clock_offset" for finding in aligned.findings)
    return aligned.clock_proof < ClockProof.LOCKED and (mismatched or aligned.corrected)


def _fault_phasors(line: Line, aligned: AlignedEnds, fault: Fault) -> tuple[EndPhasors | None, EndPhasors | None]:
    """Returns the ends' phasors during the fault, and their change from before it."""
    terminals = [TerminalPhasors.of(line, end, fault.window_ns, fault.opening_ns) for end in aligned.signals]
    if not all(terminals):
        return None, None
    during, before = np.array([(each.during, each.before) for each in terminals if each]).swapaxes(0, 1)
    return EndPhasors.of(line, during), EndPhasors.of(line, during - before)


def _explained_by_offset(line: Line, during: EndPhasors, *, any_offset: bool) -> bool:
    """Whether the differential current vanishes once the apparent time offset is removed from the second end.

    Onsets that follow pre-fault samples align the ends to well within a quarter cycle, so a larger offset is tried only
    with `any_offset`. It would make the two infeeds of a real fault cancel.
    """
    offset = time_offset(line, during) if len(line.ends) == 2 else None
    if offset is None or (abs(offset.late_ns) > line.cycle_ns / 4 and not any_offset):
        return False
    corrected = EndPhasors.of(
        line, during.measured * np.exp(2j * np.pi * offset.late_ns / line.cycle_ns * np.c_[[0, 1]])
    )
    return bool(unexplained_a(line, corrected).max() < _RESTRAINED_MISMATCH * np.abs(corrected.currents_a).max())


def _may_be_external(line: Line, aligned: AlignedEnds, fault: Fault, saturation: list[Finding]) -> bool:
    """Whether the differential may come from a CT or input that saturated too soon for the element's secure mode.

    Saturation shrinks a current but never reverses it. So in each faulted phase, the end with the finding would read
    less than the other, and in the opposite direction. In an internal fault only a weak end's current flows out of the
    line, and that end's CT does not saturate.
    """
    if not saturation:
        return False
    first, stop = (tick_at(line, time_ns) for time_ns in (fault.window_ns, fault.opening_ns))
    ends_a = np.nan_to_num([np.diff(end.ticks.between(first, stop)[3:][list(fault.phases)]) for end in aligned.signals])
    others_a = ends_a.sum(axis=0) - ends_a
    own, others = np.linalg.norm(ends_a, axis=2), np.linalg.norm(others_a, axis=2)
    short = (own < others) & ((ends_a * others_a).sum(axis=2) < -_OPPOSED * own * others)
    suspects = [end.window.station in {finding.station for finding in saturation} for end in aligned.signals]
    return bool(short[suspects].any(axis=0).all())


def _internal(line: Line, aligned: AlignedEnds, fault: Fault, saturation: list[Finding]) -> Conclusion:
    if aligned.current_mismatch > SLOPE:  # A tap and a wrong ratio would put the fault too far apart.
        location, observation = no_location(_MISMATCHED), None
    elif line.branches:
        location, observation = locate_on_tree(line, aligned, fault, bool(saturation)), None
    else:
        location, observation = locate(line, aligned, fault, bool(saturation))
    findings = (*aligned.findings, *saturation, *location.findings, *_before_record_findings(fault))
    there_s, whole_s = (travel_s(line, km) for km in (location.distance_km or 0.0, line.length_km))
    inception_ns = fault.inception_ns - round(max(min(there_s, whole_s - there_s), 0) * NS_PER_S)
    current_a, ohm = current_and_resistance(line, aligned, fault, location.distance_km)
    ohm = None if saturation else ohm
    return Conclusion("internal", inception_ns, location, fault.type, findings, current_a, ohm, observation)


def _before_record_findings(fault: Fault) -> list[Finding]:
    message = "The fault was already there when both records began. Its inception is earlier than the time given."
    return [Finding(code=BEGAN_BEFORE_RECORD, station=None, message=message)] if fault.began_before_record else []


def _why_inconclusive(line: Line, trace: DifferentialTrace, onsets_ns: list[int]) -> str | None:
    """Returns why the absence of a differential current does not rule out a fault, or None if it does."""
    if (trace.flags & GAP).all():
        return "the two ends share less than a cycle of samples"
    for onset_ns in onsets_ns[:1]:
        at = tick_at(line, onset_ns) - trace.first
        flags = trace.flags[max(at, 0) : max(at + AFTER_TICKS, 0)]
        if len(flags) < AFTER_TICKS or (flags & GAP).any():
            return "one end's samples are missing during the disturbance"
        if np.isnan(trace.between(at - BEFORE_TICKS, at)).any():
            return "too little was sampled before the disturbance to tell an external fault from switching"
    if (trace.flags[-HALF_TICKS:] & PHASES).any():
        return _TOO_BRIEF
    return None
