"""The checks that compare the ends: their clocks, and their polarity, phasing and ratios.

On a healthy line, the load that enters at one end leaves at the other, and both ends' phasors propagated along the line
must agree. A time offset turns voltages and currents by the same angle, which tells it from a wiring error. An offset
of whole seconds turns no phasor, so it is found from when each end's clock readings arrive.
"""

import math
from collections.abc import Sequence

import numpy as np

from edge_agent.analysis.alignment.prefault import EndPhasors, time_offset
from edge_agent.analysis.alignment.wiring import WiringErrorKind, check_plausibility, unexplained_a
from edge_agent.analysis.checks.load import charging_mistake, wired_alike
from edge_agent.analysis.line_model.parameters import least_fault_a, series_ohm
from edge_agent.analysis.line_model.spurs import OVERLOAD, rating_a
from edge_agent.commissioning.checks import Check, unjudged
from edge_agent.commissioning.statuses import StatusHistory, together
from edge_agent.settings.line import Line
from edge_agent.settings.station import Terminal
from hw_drivers.arrays import Complexes
from hw_drivers.utc import NS_PER_MS, NS_PER_S, NS_PER_US
from hw_drivers.wording import duration

_REMEDIES = {
    "polarity": "Currents count positive into the line. Swap the secondary leads, or put a minus before the channel.",
    "phases": "Trace the phases to the terminals. Rewire them, or list the channels in their true order.",
    "ratios": "Compare each ratio with the nameplate and the tap in use, and the levels with the station's meters.",
}
WIRING = tuple(_REMEDIES)
_ARRIVAL_NS = 250 * NS_PER_MS
"""This exceeds any difference between two A/D sources' delivery times, and is far less than a second."""
_STANDARD_ERRORS = 3
_CT_ERROR, _VT_ERROR = 0.05, 0.03
"""The difference to expect under load between two ends' protection-class CTs, and between their VTs."""


def across_the_line(terminal: Terminal, ends: Sequence[StatusHistory]) -> list[Check]:
    """Return the check of the clocks, followed by those of the wiring. `ends` is in the line file's order."""
    line, own = terminal.line, ends[terminal.index]
    if any(end.clock.read(0) is None or not end.last.clock_locked for end in ends):
        why = f"{'all' if terminal.multi_ended else 'both'} ends must sample, locked to GPS"
        return [unjudged(name, why) for name in ("clocks", *WIRING)]
    aheads_ns = [0 if end is own else _ahead_ns(own, end) for end in ends]
    measured = together(ends, [round(ahead_ns / NS_PER_S) * NS_PER_S for ahead_ns in aheads_ns])
    if measured is None:
        clocks, *wiring = (unjudged(name, "the ends gave no phasors of one instant") for name in ("clocks", *WIRING))
    else:
        clocks, *wiring = _by_phasors(line, measured)
    if ahead_ns := max(aheads_ns, key=abs):
        way = "ahead of" if ahead_ns > 0 else "behind"
        offset = f"{abs(ahead_ns) / NS_PER_S:.1f} s" if abs(round(ahead_ns / NS_PER_S)) < 120 else duration(ahead_ns)
        message = f"The clock at {line.ends[aheads_ns.index(ahead_ns)].station} is {offset} {way} this end's."
        remedy = "Compare each with a trusted clock. Both must give UTC, and name each second after its pulse."
        clocks = Check("clocks", "fail", message, remedy)
    return [clocks, *wiring]


def _ahead_ns(own: StatusHistory, peer: StatusHistory) -> int:
    """Return how far a peer's clock is ahead, or 0 if the time that messages take could explain that.

    At rated frequency a whole second turns no phasor. Only the arrival of each clock's readings shows it.
    """
    delay_ns = ((own.echo_ns or 0) + (peer.echo_ns or 0)) // 2
    ahead_ns = (peer.clock.read(0) or 0) + delay_ns - (own.clock.read(0) or 0)
    return ahead_ns if abs(ahead_ns) > _ARRIVAL_NS + delay_ns else 0


def _by_phasors(line: Line, measured: Complexes) -> list[Check]:
    """A tap that the line file does not list is allowed for, so that neither the clocks nor the CTs are blamed."""
    found = check_plausibility(line, EndPhasors.of(line, measured))
    line = found.unlisted.added_to(line) if found.unlisted else line
    clocks, prefault = _by_angle(line, EndPhasors.of(line, measured))
    polarity, phases, ratios = _wiring(line, prefault)
    if found.unlisted and ratios.result != "fail":
        remedy = "List the tap in the line file, or compare each end's power with the station's meters."
        ratios = Check("ratios", "warn", found.findings[0].message, remedy)
    return [clocks, polarity, phases, ratios]


def _by_angle(line: Line, prefault: EndPhasors) -> tuple[Check, EndPhasors]:
    """Check the clocks from the pre-fault phasors, each end's against the first's.

    The phasors are returned too, with any time offset removed, so that it is not also reported as a wiring error.
    """
    pairs = (EndPhasors.of(line, prefault.measured[[0, n]], (0, n)) for n in prefault.indices[1:])
    offsets = [offset for pair in pairs if (offset := time_offset(line, pair))]
    same_second = "the clocks name the same second, but"
    if len(offsets) < len(line.ends) - 1:
        return unjudged("clocks", f"{same_second} a finer test needs more load", "Check again under load."), prefault
    offset = max(offsets, key=lambda each: abs(each.late_ns) / each.uncertainty_ns)
    late_us, allowed_us = offset.late_ns / NS_PER_US, _STANDARD_ERRORS * offset.uncertainty_ns / NS_PER_US
    turns_rad = math.tau * np.array([[0], *([each.late_ns] for each in offsets)]) / line.cycle_ns
    turned = EndPhasors.of(line, prefault.measured * np.exp(1j * turns_rad))
    if abs(late_us) > allowed_us and not (wired_alike(line, prefault) or _wiring_error(line, turned)):
        late, apart_deg = line.ends[offsets.index(offset) + 1].station, 360 * abs(offset.late_ns) / line.cycle_ns
        between = "the ends" if len(line.ends) == 2 else f"{line.ends[0].station} and {late}"
        message = (
            f"Voltages and currents alike are {apart_deg:.1f}° apart between {between}, "
            f"as if {late} stamped them {abs(late_us):.0f} µs {'late' if late_us > 0 else 'early'}."
        )
        remedy = (
            "Check which edge of the PPS each end takes, and delay_us. At 120° or 180°, trace the phases instead. "
            "A CT ratio that is wrong at both ends, or wrong impedances, can look the same."
        )
        return Check("clocks", "fail", message, remedy), turned
    if _wiring_error(line, prefault):
        return unjudged("clocks", f"{same_second} a finer test needs correct wiring"), prefault
    message = f"The clocks are {abs(late_us):.0f} µs apart, measured from the load to within {allowed_us:.0f} µs."
    return Check("clocks", "pass", message), prefault


def _wiring(line: Line, prefault: EndPhasors) -> list[Check]:
    if error := _wiring_error(line, prefault):
        failed, message = error
        return [
            Check(name, "fail", message, remedy) if name == failed else unjudged(name, "another wiring error hides it")
            for name, remedy in _REMEDIES.items()
        ]
    if mistake := charging_mistake(line, prefault.measured):
        hidden = [unjudged(name, "the currents are too small") for name in WIRING[:2]]
        return [*hidden, Check("ratios", "fail", mistake.sentence, mistake.remedy)]
    if not prefault.loaded(line):
        why = f"too little load flows through the line ({_through_a(prefault):.0f} A)"
        return [unjudged(name, why, "Check again with both breakers closed, and more load.") for name in WIRING]
    if rating_a(line):
        return _with_taps(line, prefault)
    two, through_a = len(line.ends) == 2, _through_a(prefault)
    flow = f"The {through_a:.0f} A that enter at one end leave at the other." if two else "The currents add up to zero."
    what = "CTs and VTs" if all(prefault.live(line)) else "CTs"
    return [
        Check("polarity", "pass", flow),
        Check("phases", "pass", f"{'Both' if two else 'All'} ends' {what} name the phases alike."),
        _ratios(line, prefault),
    ]


def _with_taps(line: Line, prefault: EndPhasors) -> list[Check]:
    """The taps' load is not measured, and may hide any error that gives less current than their rating."""
    left_a, most_a = float(np.abs(prefault.currents_a.sum(axis=0)).mean()), OVERLOAD * rating_a(line)
    remedy = "Compare that with the taps' own meters."
    hidden = [
        unjudged(name, f"the taps' load, {left_a:.0f} A by these CTs, could hide an error", remedy) for name in WIRING
    ]
    if math.sqrt(3) * np.abs(prefault.currents_a).min() < left_a + most_a:
        return hidden
    return [
        Check("polarity", "pass", f"The ends' currents add up to {left_a:.0f} A, which the taps may draw."),
        Check("phases", "pass", "The ends' CTs name the phases alike."),
        hidden[2],
    ]


def _through_a(prefault: EndPhasors) -> float:
    return float(np.median(np.abs(prefault.currents_a)))


def _wiring_error(line: Line, prefault: EndPhasors) -> tuple[WiringErrorKind, str] | None:
    """Return the check that fails, and why. A mismatch that no known wiring error explains counts as a ratio's."""
    if mistake := wired_alike(line, prefault):
        return mistake.kind, mistake.sentence
    plausibility = check_plausibility(line, prefault)
    if plausibility.unlisted:
        return None
    for finding in plausibility.findings:
        where = f" The error is at {finding.station}." if finding.station else ""
        return plausibility.error_kind or "ratios", finding.message + where
    left_a = unexplained_a(line, prefault)
    if prefault.loaded(line) and left_a.max() > 2 * _CT_ERROR * _through_a(prefault) + 0.1 * least_fault_a(line):
        phase = "ABC"[int(left_a.argmax())]  # The analysis must allow for a fault here. A line in service has none.
        cts = "The two ends' CTs" if len(line.ends) == 2 else "The ends' CTs"
        return "ratios", f"{cts} differ by {left_a.max():.0f} A in phase {phase}: one is on the wrong ratio."
    return None


def _ratios(line: Line, prefault: EndPhasors) -> Check:
    off = float(unexplained_a(line, prefault).max()) / _through_a(prefault)
    message, too_far = f"The currents agree within {off:.1%}", off > _CT_ERROR
    if all(prefault.live(line)):
        off = float(np.ptp(np.abs(prefault.voltages_v), axis=0).max()) / line.phase_voltage_v
        drop = _through_a(prefault) * abs(series_ohm(line)[0]) / line.phase_voltage_v
        message, too_far = f"{message}, and the voltages within {off:.1%}", too_far or off > _VT_ERROR + 0.1 * drop
    if too_far:
        return Check("ratios", "warn", f"{message}: more than instrument errors explain.", _REMEDIES["ratios"])
    return Check("ratios", "pass", f"{message}.")
