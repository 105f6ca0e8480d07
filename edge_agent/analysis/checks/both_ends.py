"""Weighs what the load and the fault show of the line between two ends, to find a mistake that both ends share.

Together they measure the line's impedance. A negative one means that every CT is reversed. One far from the line file's
means a wrong ratio at both ends, wrong impedances, or another line's records.

Such a mistake changes the load's angle across the line, as a clock error does, and the alignment may have corrected it
as one. So the load is judged as it was stamped, and the fault, which needs little of the clocks, overrules it.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from edge_agent.analysis.alignment.align import LEAST_OFFSET_NS, AlignedEnds, both_locked
from edge_agent.analysis.alignment.prefault import EndPhasors
from edge_agent.analysis.alignment.wiring import check_plausibility
from edge_agent.analysis.checks import fault, load
from edge_agent.analysis.checks.fault import FaultPhasors
from edge_agent.analysis.checks.load import ALL_REVERSED, CHECK_CTS, OTHER_PHASES, Mistake
from edge_agent.analysis.checks.waveforms import EndCycles
from edge_agent.analysis.elements.differential import SLOPE
from edge_agent.analysis.elements.end_signals import EndSignals
from edge_agent.analysis.line_model.error_budget import FAULT_DUTY_ERROR, HIDDEN_CHARGING
from edge_agent.analysis.line_model.parameters import charging_a, least_fault_a
from edge_agent.analysis.verdict.conclusion import Conclusion
from edge_agent.event import BEGAN_BEFORE_RECORD, IN_DOUBT, has_finding
from edge_agent.settings.line import Line
from hw_drivers.utc import NS_PER_MS, NS_PER_S

_UNLIKE_DROP = 0.5  # of the drops: a badly set line and its taps together account for less
_ZONE_NS = 900 * NS_PER_S


def across_line(
    line: Line,
    aligned: AlignedEnds,
    phasors: Sequence[FaultPhasors] | None,
    found: Conclusion,
    cycles: Sequence[EndCycles],
) -> Iterator[Mistake | None]:
    """Yields each check's mistake, or None."""
    proven, (turn_rad, clock_rad), by_load, by_fault = proven_by_load(line, aligned), _timing(line, aligned), None, None
    if phasors:
        by_fault = fault.by_fault(line, phasors[0], phasors[1].turned(turn_rad), clock_rad)
    directions = [each.direction for each in phasors or ()]
    # Near its natural load, a line with a wrong clock looks like one with reversed CTs. A fault tells them apart.
    cleared = directions == [1, 1] or (by_fault and by_fault.sign > 0 and any(directions))
    if not cleared and (as_stamped := _as_stamped(line, aligned, found)):
        yield load.wired_alike(line, as_stamped)
    if explained_by_comparison(line, aligned):
        return
    yield _without_charging(line, cycles)
    # A correction that stands has made the load's angle fit the line file, which then proves nothing.
    if proven and (turn_rad or not aligned.corrected) and (prefault := _load(line, aligned, found, turn_rad)):
        by_load = load.by_load(line, prefault, clock_rad)
    # The impedance behind an end can have any angle, but the line between the ends cannot.
    measures_right = by_fault is not None and abs(by_fault.ratio - 1) + 2 * by_fault.error < 0.5
    if phasors and not (measures_right and not any(each.feeds and each.in_no_ratio for each in phasors)):
        yield _crossed(line, aligned, phasors, by_load)
    seen = load.combined(by_load, by_fault)
    sign = seen.sign if seen else 0
    # No fault lies behind both ends, and one on the line lies behind neither. Series capacitors can make it seem so.
    behind = directions == [-1, -1] or (-1 in directions and found.verdict == "internal")
    if load.may_be_compensated(line):
        if directions == [-1, -1] and not sign:
            yield Mistake(IN_DOUBT, "the fault seems to be behind both ends, as if every CT were reversed", CHECK_CTS)
        behind = False
    # Reversed CTs double the charging current, so a long line's load may prove them only once that is undone.
    loaded = bool(aligned.prefault and aligned.prefault.loaded(line))
    if (loaded and sign < 0) or (proven and not sign and behind and 1 not in directions):
        yield ALL_REVERSED
    if not proven and (sign < 0 or (behind and not (measures_right or aligned.current_mismatch))):
        station = aligned.windows[directions.index(-1)].station if set(directions) == {-1, 1} else None
        symptom = "the fault's currents flow the wrong way, and there was no load to prove the CTs' polarity"
        yield Mistake("wiring", symptom, ALL_REVERSED.remedy, "polarity", station)
    if aligned.current_mismatch > SLOPE:
        as_stamped = _as_stamped(line, aligned, found)
        negated = as_stamped and EndPhasors.of(line, as_stamped.measured * np.repeat([1, -1], 3))
        yield ALL_REVERSED if negated and not check_plausibility(line, negated).findings else None
        return
    if seen and (mistake := load.impedance_mistake(line, seen)):
        # Whatever the cause, a verdict cannot stand if it missed the fault, or rests on a faked clock correction.
        yield mistake._replace(certain=mistake.certain or bool(turn_rad) or found.verdict == "no_fault")
    if aligned.corrected and found.verdict == "internal" and proven:
        yield _offset_or_impedance(line, _as_stamped(line, aligned, found), aligned, by_fault)
    if phasors and found.verdict != "internal" and -1 not in directions:
        yield from (fault.source_mistake(line, each) for each in phasors)


def on_branched_line(
    line: Line,
    aligned: AlignedEnds,
    phasors: Sequence[FaultPhasors] | None,
    found: Conclusion,
    cycles: Sequence[EndCycles],
) -> Iterator[Mistake | None]:
    """The same where current leaves between the ends, so that they cannot measure the line's impedance.

    A tap that the line file does not list may itself be only the charging current of a miswired line.
    """
    if not line.branches:
        yield from (m for m in across_line(line, aligned, phasors, found, cycles) if m and m.code == "wiring")
        return
    if len(cycles) < len(line.ends) or explained_by_comparison(line, aligned):
        return
    yield _without_charging(line, cycles)
    if phasors:
        if found.verdict != "internal" and all(np.abs(each.during[3:]).max() < least_fault_a(line) for each in phasors):
            yield from (fault.source_mistake(line, each) for each in phasors)
        yield _crossed(line, aligned, phasors, None)
        directions = [each.direction for each in phasors]
        # An external fault lies behind one end, and no fault behind two.
        if directions.count(-1) > 1 or (found.verdict == "internal" and -1 in directions and 1 not in directions):
            yield ALL_REVERSED
        if found.verdict != "internal" and -1 in directions and not proven_by_load(line, aligned):
            yield _not_passing_through(line, phasors)


def _not_passing_through(line: Line, phasors: Sequence[FaultPhasors]) -> Mistake | None:
    """Finds a fault current that seems to pass through the line, without the voltage drop that this would cause.

    With four ends the drops to a common point are not known.
    """
    change = EndPhasors.of(line, np.array([each.change.ravel() for each in phasors]))
    sizes_a, drops_v = (
        np.linalg.norm(each, axis=1) for each in (change.currents_a, change.measured[:, :3] - change.voltages_v)
    )
    if len(phasors) > 3 or np.linalg.norm(change.currents_a.sum(axis=0)) > sizes_a.max() / 2:
        return None
    gaps_v = np.linalg.norm(change.voltages_v[:, None] - change.voltages_v, axis=2)
    allowed_v = _UNLIKE_DROP * (drops_v[:, None] + drops_v) + 3 * FAULT_DUTY_ERROR * np.linalg.norm(
        change.voltages_v[0]
    )
    symptom = "the fault's current seems to pass through the line, but the ends' voltages do not fit that"
    return Mistake("wiring", symptom, CHECK_CTS, "polarity") if (gaps_v > allowed_v).any() else None


def _without_charging(line: Line, cycles: Sequence[EndCycles]) -> Mistake | None:
    if not all(each.clean[1, :1].any() for each in cycles):
        return None
    return load.charging_mistake(line, np.array([each.phasors[:, 0] for each in cycles]))


def same_moment(ends: Sequence[EndSignals]) -> Mistake | None:
    """For two ends that fit no one fault. If they saw it at one instant in two time zones, the line is to blame."""
    if len(ends) > 2 or not all(end.confirmed_ns for end in ends):
        return None
    if abs(math.remainder(ends[1].confirmed_ns[0] - ends[0].confirmed_ns[0], _ZONE_NS)) > 2 * NS_PER_MS:
        return None
    symptom = "both ends were disturbed at one instant, time zones apart, but fit no one fault on this line"
    return Mistake("impedance_mismatch", symptom, f"Check {load.WRONG_SCALE}.", certain=False)


def proven_by_load(line: Line, aligned: AlignedEnds) -> bool:
    """Whether the load shows that the two ends' CTs are wired alike."""
    return bool(aligned.prefault and aligned.prefault.tests_wiring(line) and not aligned.current_mismatch)


def both_set_aside(aligned: AlignedEnds) -> bool:
    miswired = has_finding(aligned.findings, "wiring")
    return miswired and all(window.voltages_v is None for window in aligned.windows)


def explained_by_comparison(line: Line, aligned: AlignedEnds) -> bool:
    """Whether the comparison of the ends has found an error that they do not share."""
    if not (aligned.prefault and has_finding(aligned.findings, "wiring", "vt_failure")):
        return False
    lost = both_set_aside(aligned) or aligned.current_mismatch > SLOPE
    return not lost or check_plausibility(line, aligned.prefault).error_kind is not None


def _load(line: Line, aligned: AlignedEnds, found: Conclusion, turn_rad: float) -> EndPhasors | None:
    """Returns the pre-fault phasors, with the second end's turned."""
    if aligned.prefault is None:
        return None
    began_faulted = has_finding(found.findings, BEGAN_BEFORE_RECORD)
    if began_faulted and not all(load.is_healthy(line, phasors) for phasors in aligned.prefault.measured):
        return None
    return EndPhasors.of(line, aligned.prefault.measured * np.exp(1j * turn_rad * np.c_[[0, 1]]))


def fakeable_rad(line: Line, aligned: AlignedEnds) -> float | None:
    """Returns the angle that takes back the second end's clock correction, unless no mistake could fake so much."""
    offset_ns = math.remainder(aligned.ends[1].offset_ns, NS_PER_S)
    return -math.tau * offset_ns / line.cycle_ns if abs(offset_ns) < line.cycle_ns / 6 else None


def _as_stamped(line: Line, aligned: AlignedEnds, found: Conclusion) -> EndPhasors | None:
    """Returns the pre-fault phasors without the correction of the clocks, if a mistake could have faked it."""
    back_rad = fakeable_rad(line, aligned)
    return None if back_rad is None else _load(line, aligned, found, back_rad)


def _offset_or_impedance(
    line: Line, as_stamped: EndPhasors | None, aligned: AlignedEnds, by_fault: load.SeenImpedance | None
) -> Mistake | None:
    """Under load, another line's angle is just like a time offset. A high-resistance fault cannot tell which."""
    seen = as_stamped and load.by_load(line, as_stamped, 0.0)
    if not (seen and both_locked(*aligned.signals)):
        return None
    refuted = by_fault and abs(by_fault.ratio - seen.ratio) > abs(by_fault.ratio - 1) + 2 * by_fault.error
    # The alignment has already found the angle to be beyond the instruments' errors.
    if refuted or not 0.2 < seen.ratio < 5 or not (mistake := load.impedance_mistake(line, seen._replace(error=0.0))):
        return None
    return mistake._replace(symptom=f"unless a clock that says it is locked is wrong, {mistake.symptom}", certain=False)


def _timing(line: Line, aligned: AlignedEnds) -> tuple[float, float]:
    """Returns the angle by which to turn the second end's phasors, and one standard error of the angle that is left.

    A mistake that changes the voltage drop looks partly like a time offset, and may have been corrected as one. That
    correction is taken back if the ends' currents agree better without it.
    """
    if not (aligned.prefault and aligned.prefault.loaded(line)):
        return 0.0, math.tau * aligned.clock_error_ns / line.cycle_ns
    first_a, second_a = aligned.prefault.currents_a
    apart_rad = float(np.angle(-np.vdot(second_a, first_a)))
    if not aligned.corrected:
        return 0.0, min(abs(apart_rad), math.tau * LEAST_OFFSET_NS / 2 / line.cycle_ns)
    back_rad = fakeable_rad(line, aligned) or 0.0
    if abs(apart_rad - back_rad) >= abs(apart_rad):
        return 0.0, abs(apart_rad) + math.tau * aligned.clock_error_ns / line.cycle_ns
    reactors_rad = HIDDEN_CHARGING * charging_a(line) / float(np.abs(first_a).mean()) * load.may_be_compensated(line)
    return back_rad, math.hypot(apart_rad - back_rad, reactors_rad)


def _crossed(
    line: Line, aligned: AlignedEnds, phasors: Sequence[FaultPhasors], by_load: load.SeenImpedance | None
) -> Mistake | None:
    """Finds voltages and currents on different phases, unless the load clears them."""
    crossed = [each.on_other_phases and (each.in_no_ratio or not load.may_be_compensated(line)) for each in phasors]
    if all(each.on_other_phases for each in phasors) and not (by_load and by_load.sign > 0):
        return OTHER_PHASES
    if not any(crossed) or (
        proven_by_load(line, aligned) and (any(each.direction for each in phasors) or (by_load and by_load.sign > 0))
    ):
        return None
    return OTHER_PHASES._replace(
        station=None if proven_by_load(line, aligned) else aligned.windows[crossed.index(True)].station
    )
