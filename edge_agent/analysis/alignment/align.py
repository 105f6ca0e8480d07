"""Puts the ends of a line on one clock, and says how far that alignment is proven.

The coarse step finds the time offset to within a few milliseconds. Every disturbance shows at both ends within the
travel time, so the two ends' pick-ups must line up. The time stamps are believed if they line them up. Failing that, a
time-zone offset is tried, then whole seconds, then any offset.

The fine step compares the ends' pre-fault phasors at mid-line, where they must agree. Their angle gives the offset
precisely, but only within a cycle, and the pick-ups tell which cycle. The same phasors then go through the wiring
checks, and an end whose voltages are not the line's is used without them.

If the stamps say that each record missed the other's disturbance, the two may well be of different faults. Clocks that
are both locked are then overruled only for a wrong time zone or time scale. Any others must leave the disturbance at
one point on the wave, and `same_fault` must find that the two ends fit one fault.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from edge_agent.analysis.alignment.prefault import EndPhasors, TimeOffset, time_offset
from edge_agent.analysis.alignment.same_fault import may_be_one_fault
from edge_agent.analysis.alignment.unlisted_tap import UnlistedTap
from edge_agent.analysis.alignment.wiring import Plausibility, check_plausibility
from edge_agent.analysis.elements.differential import HALF_TICKS, SLOPE
from edge_agent.analysis.elements.end_signals import EndSignals
from edge_agent.analysis.line_model.parameters import idle_a, series_ohm, travel_s
from edge_agent.analysis.signals.ticks import CYCLE_TICKS, REACH_TICKS, tick_at
from edge_agent.analysis.signals.window import Window
from edge_agent.event import Finding, has_finding
from edge_agent.settings.line import Line
from hw_drivers.arrays import Floats
from hw_drivers.record import CLOCK_FAILED_NS
from hw_drivers.utc import NS_PER_MS, NS_PER_S, NS_PER_US
from hw_drivers.wording import duration

LEAST_OFFSET_NS = 150 * NS_PER_US  # recorders' filters and CVTs differ by less than this
_ZONE_NS = 900 * NS_PER_S
_TIME_SCALE_NS = 60 * NS_PER_S  # GPS time is 18 s ahead of UTC, and TAI 37 s
_ZONE_LENIENCY = 2.0
"""Two faults hardly ever lie a time zone apart to the millisecond, so the waveforms' limits are this much wider."""
_MOST_ONSETS = 8
_ALIKE = 0.85  # the similarity of one fault at two ends is above 0.9; that of faults on other phases is below 0.8
_LEAST_SHARED_CYCLES = 1.5
_COMMON_SOURCE_NS = 10 * NS_PER_US
_DATING_NS = 2 * NS_PER_MS  # how far two pick-up elements may differ on a weak fault, beyond the travel time


class ClockProof(IntEnum):
    """How far an end's clock is known to agree with the first end's, once its offset is removed. Higher is surer."""

    NONE = 0
    """Nothing tests it. Load that is compared at two different moments would look like a fault."""
    ONSETS = 1
    """Apart from whole seconds, the two ends date the disturbance alike, or both clocks report that they are locked."""
    PREFAULT = 2
    """The two ends share at least a cycle before the disturbance, and their phasors there were compared."""
    LOCKED = 3
    """Both clocks report that they are locked, and the waveforms called for no correction."""


@dataclass(frozen=True, slots=True, eq=False)
class AlignedEnd:
    signals: EndSignals
    """The end's signals on the first end's clock, and without its voltages if they are not the line's."""
    offset_ns: int = 0
    """How far its clock was ahead of the first end's. This has been taken off its time stamps."""
    clock_error_ns: float = 0.0
    """One standard error of the offset that is left."""
    clock_proof: ClockProof = ClockProof.LOCKED


@dataclass(frozen=True, slots=True, eq=False)
class AlignedEnds:
    """The ends of a line on one clock, in the line file's order. The first of them is the reference."""

    ends: tuple[AlignedEnd, ...]
    prefault: EndPhasors | None
    findings: tuple[Finding, ...]
    current_mismatch: float
    """The share of the load on which the ends' CTs disagree, when that is a finding."""
    unlisted: UnlistedTap | None = None
    """A tap that the line file does not list, if the currents suggest one."""
    ratio_doubt: float = 0.0
    """Its load as a share of the line's, if a wrong CT ratio would explain that nearly as well."""

    @property
    def signals(self) -> tuple[EndSignals, ...]:
        return tuple(end.signals for end in self.ends)

    @property
    def windows(self) -> tuple[Window, ...]:
        return tuple(end.signals.window for end in self.ends)

    @property
    def clock_proof(self) -> ClockProof:
        """The proof of the end whose clock is least proven."""
        return min(end.clock_proof for end in self.ends)

    @property
    def corrected(self) -> bool:
        """Whether an end's time stamps needed a correction other than whole seconds."""
        return any(end.offset_ns % NS_PER_S for end in self.ends)

    @property
    def clock_error_ns(self) -> float:
        return max(end.clock_error_ns for end in self.ends)


def align(line: Line, ends: Sequence[EndSignals]) -> AlignedEnds | None:
    """Puts the ends on the first one's clock, and leaves out any whose record cannot be of the same moment.

    Returns None if that leaves no two.
    """
    first, *others = ends
    loads = (EndPhasors.before_disturbance(line, end) for end in ends if len(line.ends) > 3)
    heaviest_a = max((float(np.abs(load.measured[:, 3:]).max()) for load in loads if load), default=0.0)
    pairs = [pair for other in others if (pair := _align_pair(line, first, other, heaviest_a))]
    if len(pairs) < 2:
        return pairs[0] if pairs else align(line, others) if others[1:] else None
    remotes = [pair.ends[1] for pair in pairs]
    signals = first, *(end.signals for end in remotes)
    prefault = EndPhasors.before_disturbance(line, *signals)
    # The first end keeps its voltages if they agree with any other end's.
    reference = next((pair.ends[0] for pair in pairs if pair.windows[0].voltages_v is not None), pairs[0].ends[0])
    findings = tuple(dict.fromkeys(finding for pair in pairs for finding in pair.findings))
    checks = check_plausibility(line, prefault, prefault.changes(line, *signals)) if prefault else Plausibility()
    if checks.current_mismatch or checks.unlisted:
        findings = (*(finding for finding in findings if finding.code != "wiring"), *checks.findings)
    return AlignedEnds(
        (reference, *remotes), prefault, findings, checks.current_mismatch, checks.unlisted, checks.ratio_doubt
    )


def _align_pair(line: Line, first: EndSignals, second: EndSignals, heaviest_a: float) -> AlignedEnds | None:
    if (found := _on_first_clock(line, first, second, heaviest_a)) is None:
        return None
    remote, prefault = found
    apart = _stamped_apart(first, second, remote.offset_ns)
    # Records that may be of two faults cannot show whether the CTs agree in one.
    changes = prefault.changes(line, first, remote.signals) if prefault and len(line.ends) == 2 and not apart else []
    checks = check_plausibility(line, prefault, changes) if prefault else Plausibility()
    without_vts = {
        *checks.voltages_unusable,
        *_open_with_bus_vts(line, (first, remote.signals), checks.open_vts_on_bus),
    }
    aligned = tuple(
        replace(end, signals=end.signals.without_voltages(line)) if end.signals.end_index in without_vts else end
        for end in (AlignedEnd(first), remote)
    )
    findings = (*_clock_findings(first, remote.signals, remote.offset_ns, apart=apart), *checks.findings)
    result = AlignedEnds(aligned, prefault, findings, checks.current_mismatch, checks.unlisted, checks.ratio_doubt)
    return result if not apart or _stamps_overruled(line, result) else None


def _stamped_apart(first: EndSignals, second: EndSignals, offset_ns: int) -> bool:
    """Whether the stamps leave room for two disturbances, because one record does not cover the other's first."""
    return bool(offset_ns) and any(
        not other.window.start_ns <= own.confirmed_ns[0] <= other.window.end_ns
        for own, other in ((first, second), (second, first))
        if own.confirmed_ns
    )


def _stamps_overruled(line: Line, aligned: AlignedEnds) -> bool:
    """Whether records that are stamped apart are of one disturbance all the same."""
    offset_ns = aligned.ends[1].offset_ns
    # Voltages that fit only if they are miswired leave nothing with which to show that the records belong together.
    untested = aligned.current_mismatch <= SLOPE and has_finding(aligned.findings, "wiring")
    if (untested or both_locked(*aligned.signals)) and not _locked_clocks_may_differ(offset_ns):
        return False
    by_angle = time_offset(line, aligned.prefault) if aligned.prefault else None
    dating_ns = _dating_ns(line, aligned.signals)
    if aligned.corrected and by_angle and abs(by_angle.late_ns) > dating_ns:
        return False
    # Currents that disagreed before the fault give no distance in any case, and their finding says more.
    leniency = 1.0 if offset_ns % _ZONE_NS else _ZONE_LENIENCY
    return aligned.current_mismatch > SLOPE or may_be_one_fault(line, aligned.signals, dating_ns, leniency)


def _locked_clocks_may_differ(offset_ns: int) -> bool:
    """Whether this is a wrong time zone or date, with or without a wrong time scale, or else under a minute.

    A recorder that has lost its clock may go on saying that it is locked, but seldom drifts further than that.
    """
    zone_ns = _nearest(offset_ns, _ZONE_NS)
    seconds_ns = _nearest(offset_ns, NS_PER_S)
    return abs(offset_ns - zone_ns) < _TIME_SCALE_NS and (not zone_ns or abs(offset_ns - seconds_ns) < 5 * _DATING_NS)


def _on_first_clock(
    line: Line, first: EndSignals, remote: EndSignals, heaviest_a: float
) -> tuple[AlignedEnd, EndPhasors | None] | None:
    """Aligns one remote end, and also gives the pre-fault phasors of both."""
    offset_ns = coarse_offset_ns(line, first, remote)
    if offset_ns is None:
        return None
    remote = remote.corrected(line, offset_ns)
    prefault = EndPhasors.before_disturbance(line, first, remote)
    by_angle = time_offset(line, prefault, heaviest_a) if prefault else None
    whole_seconds, locked = offset_ns % NS_PER_S == 0, both_locked(first, remote)
    error_ns, dating_ns = _stated_error_ns(first, remote), _dating_ns(line, (first, remote))
    # The coarse offset may be a cycle out. With no angle to check, onsets that far apart are likely two disturbances.
    onset_ns = onset_offset_ns(first, remote, line.cycle_ns * (1 if by_angle else 0.75))
    # Without a pre-fault cycle, a pick-up element had only just started. It dates too late to overrule the stamps.
    if (prefault or not whole_seconds) and (
        correction := _correction(line, by_angle, onset_ns, whole_seconds, dating_ns)
    ):
        remote, offset_ns = remote.corrected(line, round(correction.late_ns)), offset_ns + round(correction.late_ns)
        prefault, error_ns = EndPhasors.before_disturbance(line, first, remote), correction.uncertainty_ns
    elif by_angle:
        suspect = abs(by_angle.late_ns) > max(3 * by_angle.uncertainty_ns, LEAST_OFFSET_NS)
        error_ns = abs(by_angle.late_ns) if suspect else min(error_ns, by_angle.uncertainty_ns)
    elif not whole_seconds:
        error_ns = _DATING_NS
    elif onset_ns is not None and not locked:  # No load tests the clocks, but the onsets do.
        error_ns = max(error_ns, abs(onset_ns) - travel_s(line, line.length_km) * NS_PER_S)

    if locked and not offset_ns:
        proof = ClockProof.LOCKED
    elif prefault:
        proof = ClockProof.PREFAULT
    elif whole_seconds and (locked or (onset_ns is not None and abs(onset_ns) < dating_ns)):
        proof = ClockProof.ONSETS
    else:
        proof = ClockProof.NONE
    return AlignedEnd(remote, offset_ns, min(error_ns, _DATING_NS), proof), prefault


def coarse_offset_ns(line: Line, first: EndSignals, second: EndSignals) -> int | None:
    """Returns how far the second end's clock is ahead, to a few milliseconds.

    Returns None when the two windows cannot be of the same moment.
    """
    apart_ns = _trigger_ns(second) - _trigger_ns(first)
    if not (first.confirmed_ns and second.confirmed_ns):
        return _offset_without_onsets_ns(line, first, second, apart_ns)
    pairs = [(a, b) for a in first.confirmed_ns[:_MOST_ONSETS] for b in second.confirmed_ns[:_MOST_ONSETS]]
    firsts = first.confirmed_ns[0], second.confirmed_ns[0]

    def lined_up(offset_ns: int) -> int:
        return sum(abs(b - a - offset_ns) < line.cycle_ns / 2 for a, b in pairs)

    # An end that began to sample during the fault has missed its onset, and only later ones can line up.
    missed = min(firsts) < max(first.window.start_ns, second.window.start_ns) + line.cycle_ns * _LEAST_SHARED_CYCLES
    if missed and both_locked(first, second) and lined_up(0) >= lined_up(firsts[1] - firsts[0]):
        return 0
    for step_ns in (None, _ZONE_NS, NS_PER_S):
        for a, b in pairs:
            offset_ns = _nearest(b - a, step_ns) if step_ns else 0
            # Later onsets, such as two reclosings or an opening and a fault, may coincide by chance.
            leads = abs(b - a - offset_ns) < line.cycle_ns / 2 and (a == firsts[0] or b == firsts[1])
            if leads and lined_up(offset_ns) >= lined_up(firsts[1] - firsts[0]):
                return offset_ns
    # One end may have been too weak to pick up when the other did.
    for offset_ns in (0, _nearest(apart_ns, _ZONE_NS)):
        earliest_ns = min(first.confirmed_ns[0], second.confirmed_ns[0] - offset_ns)
        if _disturbance_starts(line, first, earliest_ns) and _disturbance_starts(line, second, earliest_ns + offset_ns):
            return offset_ns
    similarity, offset_ns = max((_similarity(line, first, second, a, b), b - a) for a, b in pairs)
    if _similarity(line, first, second, *firsts) > max(_ALIKE, 0.8 * similarity):
        return firsts[1] - firsts[0]
    return offset_ns if similarity > _ALIKE else None


def both_locked(first: EndSignals, second: EndSignals) -> bool:
    """Whether both ends' records state that their clocks were locked."""
    errors_ns = first.window.time_error_ns, second.window.time_error_ns
    return all(error_ns is not None and error_ns < LEAST_OFFSET_NS for error_ns in errors_ns)


def onset_offset_ns(first: EndSignals, second: EndSignals, most_ns: float) -> int | None:
    """Returns how much later the second end dated the first disturbance on which both ends picked up."""
    offsets_ns = (b.inception_ns - a.inception_ns for a in first.onsets for b in second.onsets)
    return next((offset_ns for offset_ns in offsets_ns if abs(offset_ns) < most_ns), None)


def _offset_without_onsets_ns(line: Line, first: EndSignals, second: EndSignals, apart_ns: int) -> int | None:
    """Returns the offset when at least one end did not pick up, so that there are no onsets to line up.

    If the other end did, only a time-zone offset is allowed. Otherwise its disturbance could be compared with load from
    another moment.
    """
    disturbed = first.confirmed_ns or second.confirmed_ns
    offsets_ns = [0, _nearest(apart_ns, _ZONE_NS)] + ([] if disturbed else [_nearest(apart_ns, NS_PER_S), apart_ns])
    for offset_ns in offsets_ns:
        start_ns = max(first.window.start_ns, second.window.start_ns - offset_ns)
        end_ns = min(first.window.end_ns, second.window.end_ns - offset_ns)
        if end_ns - start_ns > _LEAST_SHARED_CYCLES * line.cycle_ns:
            return offset_ns
    return None


def _incremental(line: Line, end: EndSignals, time_ns: int) -> Floats:
    """Returns the pick-up element's incremental quantities, in volts, for the cycles before and after a moment."""
    tick = tick_at(line, time_ns)
    values = end.ticks.between(tick - 2 * CYCLE_TICKS - REACH_TICKS, tick + CYCLE_TICKS - REACH_TICKS)
    incremental = values[:, CYCLE_TICKS:] + 2 * values[:, HALF_TICKS:-HALF_TICKS] + values[:, :-CYCLE_TICKS]
    incremental[3:] *= abs(series_ohm(line)[0])
    return np.nan_to_num(incremental)


def _disturbance_starts(line: Line, end: EndSignals, time_ns: int) -> bool:
    """Whether a disturbance starts at this moment, even one too weak for a pick-up."""
    before, after = (np.var(half, axis=1).sum() for half in np.hsplit(_incremental(line, end, time_ns), 2))
    return bool(after > 9 * before > 0)


def _similarity(line: Line, first: EndSignals, second: EndSignals, first_ns: int, second_ns: int) -> float:
    """Returns, from 0 to 1, how nearly the two ends saw the same phases disturbed, in voltage or in current."""
    shares = []
    for end, time_ns in ((first, first_ns), (second, second_ns)):
        sizes = np.linalg.norm(_incremental(line, end, time_ns), axis=1).reshape(2, 3)
        shares.append(sizes / (np.linalg.norm(sizes, axis=1, keepdims=True) + 1e-9))
    return float((shares[0] * shares[1]).sum(axis=1).max())


def _trigger_ns(end: EndSignals) -> int:
    window = end.window
    stated_ns = window.trigger_ns
    return stated_ns if stated_ns is not None and window.start_ns <= stated_ns <= window.end_ns else window.start_ns


def _nearest(time_ns: int, step_ns: int) -> int:
    return (time_ns + step_ns // 2) // step_ns * step_ns


def _dating_ns(line: Line, ends: Sequence[EndSignals]) -> float:
    """A relay's report has so few samples that two of them are longer than the pick-up elements' own difference."""
    return max(_DATING_NS, *(2 * end.window.period_ns for end in ends)) + travel_s(line, line.length_km) * NS_PER_S


def _open_with_bus_vts(line: Line, ends: tuple[EndSignals, EndSignals], known: bool) -> Iterator[int]:
    """Yields the ends that stay open through the first disturbance while their VTs show the bus."""
    onset_ns = min(ends[0].confirmed_ns + ends[1].confirmed_ns, default=ends[0].window.start_ns)
    tick = tick_at(line, onset_ns)
    for end in ends:
        currents_a = end.own_ticks.between(tick, tick + 2 * CYCLE_TICKS)[3:]
        on_bus = known or line.ends[end.end_index].vt_side == "bus" or not end.onsets
        if on_bus and np.isfinite(currents_a).any() and np.nanstd(currents_a, axis=1).max() < idle_a(line):
            yield end.end_index


def _correction(
    line: Line, by_angle: TimeOffset | None, onset_ns: int | None, whole_seconds: bool, dating_ns: float
) -> TimeOffset | None:
    """Returns the time offset that is still to be removed, or None if the stamps should stand.

    The pre-fault angle measures an offset finely, but only within a cycle, and rolled or reversed wiring shifts that
    angle too. So it is used only if the onsets agree with it.
    """
    if by_angle:
        turns = round(((onset_ns or 0) - by_angle.late_ns) / line.cycle_ns)
        late_ns = by_angle.late_ns + turns * line.cycle_ns
        if whole_seconds and abs(by_angle.late_ns) < max(LEAST_OFFSET_NS, 4 * by_angle.uncertainty_ns):
            return None
        if onset_ns is None or abs(late_ns - onset_ns) < dating_ns:
            return TimeOffset(late_ns, by_angle.uncertainty_ns)
    if onset_ns is not None and (abs(onset_ns) > dating_ns or not whole_seconds):
        return TimeOffset(onset_ns, dating_ns / 2)
    return None


def _stated_error_ns(first: EndSignals, second: EndSignals) -> float:
    """Returns one standard error of the time offset, from the bounds that the records state.

    A record that says nothing of its clock counts as locked until the waveforms say otherwise.
    """
    bounds_ns = [min(end.window.time_error_ns or 0, CLOCK_FAILED_NS) for end in (first, second)]
    if bounds_ns == [CLOCK_FAILED_NS] * 2:
        return _COMMON_SOURCE_NS  # two lost clocks agree only by following one source, as linked relays do
    return float(sum(bound_ns**2 / 3 for bound_ns in bounds_ns) ** 0.5)


def _clock_findings(first: EndSignals, second: EndSignals, late_ns: int, *, apart: bool) -> list[Finding]:
    # A relay's report has its time cut to the millisecond. It states a bound of less, and may differ by that much.
    bounds_ns = [end.window.time_error_ns or 0 for end in (first, second)]
    if abs(late_ns) <= sum(bound_ns for bound_ns in bounds_ns if bound_ns < NS_PER_MS):
        return []
    unlocked = [end.window.station for end in (first, second) if (end.window.time_error_ns or 0) > LEAST_OFFSET_NS]
    size, way = duration(late_ns), "ahead of" if late_ns > 0 else "behind"
    first_name, second_name = first.window.station, second.window.station
    message = f"The clock at {second_name} is {size} {way} that at {first_name}. The waveforms were aligned."
    if apart and late_ns % NS_PER_S:
        message += " Check that the records are of one fault: two that were alike and close together would fit too."
    return [Finding(code="clock_offset", station=unlocked[0] if len(unlocked) == 1 else None, message=message)]
