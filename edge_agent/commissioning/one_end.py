"""The checks that need only one end: its line file, sampling rate, signal levels, phase rotation, GPS lock and alarms.

Levels and rotation are judged from one set of load phasors: VA, VB, VC, IA, IB and IC, in primary RMS values.
"""

import numpy as np

from edge_agent.analysis.checks.guessed_impedance import guessed_impedance
from edge_agent.analysis.checks.line_file import line_findings
from edge_agent.analysis.checks.load import (
    BALANCED,
    MOST_LOAD_A,
    REORDER,
    is_balanced,
    order_mistake,
    voltage_mistake,
    voltage_remedy,
)
from edge_agent.analysis.line_model.branch_towers import tower_findings
from edge_agent.analysis.line_model.parameters import least_fault_a
from edge_agent.analysis.signals.phasors import rotation_of
from edge_agent.analysis.signals.ticks import CYCLE_TICKS
from edge_agent.commissioning.checks import Check, unjudged
from edge_agent.commissioning.devices import REMEDIES
from edge_agent.commissioning.statuses import StatusHistory
from edge_agent.reports.words import alarm_title
from edge_agent.settings.line import Line
from hw_drivers.arrays import Complexes
from hw_drivers.utc import NS_PER_US
from hw_drivers.wording import duration

_RATE_TOLERANCE = 0.03
"""Delays blur a count over a few seconds by less than this, and the standard rates lie further apart."""
_DEAD, _NORMAL, _POSSIBLE = 0.1, 0.1, 0.2
"""In per unit: the most voltage on a dead line, a live line's usual deviation from rated, and its greatest."""
_ORDERS = {1: "ABC", 2: "ACB"}
_COVERED = {"clock_unlocked", "line_data", "inputs", *REMEDIES}
"""The alarms that other checks report."""
_SPAN_NS = 2 * NS_PER_US
"""The clock accuracy that travelling-wave location needs to resolve one span."""


def line_data(line: Line) -> Check | None:
    """Returns a warning if the line's constants or its tower list are in doubt."""
    doubts = [finding.message for finding in (*line_findings(line), *tower_findings(line))]
    remedy = "Correct the line file at both ends."
    remedy += " Until then, the events that this bears on carry the same warning." * bool(doubts)
    doubts += filter(None, [guessed_impedance(line)])
    return Check("line_data", "warn", " ".join(doubts), remedy) if doubts else None


def rates_agree(arriving_hz: float, stated_hz: float) -> bool:
    return abs(arriving_hz / stated_hz - 1) <= _RATE_TOLERANCE


def rate(line: Line, own: StatusHistory, arriving_hz: float | None) -> Check:
    """`arriving_hz` is counted against the host's clock, where the samples themselves were seen."""
    last, name = own.last, "rate"
    assert last.rate_hz
    stated = f"{last.rate_hz:g} Hz"
    if arriving_hz and not rates_agree(arriving_hz, last.rate_hz):
        message = f"The rate should be {stated}, but {arriving_hz:.0f} samples arrive in a second."
        return Check(name, "fail", message, "Set the A/D and [adc] to one rate, and see that the host keeps up.")
    if (gaps := last.counters.gaps - own.reports[0].counters.gaps) > 0:
        message = f"{stated}, with {gaps} gap{'s' * (gaps > 1)} in the samples while listening."
        return Check(name, "fail", message, "Look for a bad cable, a busy network or an overloaded host.")
    if last.rate_hz < (least_hz := CYCLE_TICKS * line.frequency_hz):
        return Check(name, "warn", f"{stated} is slow for locating faults.", f"Sample at {least_hz} Hz or more.")
    return Check(name, "pass", f"{stated}, with no gaps.")


def levels(line: Line, phasors: Complexes) -> Check:
    sizes_pu, sizes_a = np.abs(phasors[:3]) / line.phase_voltage_v, np.abs(phasors[3:])
    kilovolts = ", ".join(_kilovolts(abs(each)) for each in phasors[:3])
    seen = f"{', '.join(f'{each:.0f}' for each in sizes_a)} A"
    seen += (
        f" and {kilovolts} kV to ground, where rated is {_kilovolts(line.phase_voltage_v)} kV." if phasors[0] else "."
    )
    if mistake := voltage_mistake(line, phasors):
        return Check("levels", "fail", seen, mistake.remedy)
    if phasors[:3].any() and (problem := _voltage_problem(line, sizes_pu.tolist(), seen)):
        return problem
    if sizes_a.max() > MOST_LOAD_A:
        return Check("levels", "fail", f"{seen} No line carries that.", "Correct the CTs' ratio: is it applied twice?")
    if sizes_a.max() < _least_a(line):
        return unjudged("levels", f"too little current: {seen[:-1]}", "Check again under load, or set the CTs' ratio.")
    if sizes_a.min() < sizes_a.max() * (1 - 2 * BALANCED):
        remedy = "Look for a shorting link, an open test switch or a wrong tap on the CT that differs."
        return Check("levels", "fail", f"{seen} The currents differ in size.", remedy)
    return Check("levels", "pass", seen)


def _kilovolts(volts: float) -> str:
    """Four figures, and never an exponent, however wrong a VT ratio is."""
    return np.format_float_positional(round(volts / 1e3, 4), precision=4, fractional=False, trim="-")


def _voltage_problem(line: Line, sizes_pu: list[float], seen: str) -> Check | None:
    worst = max(abs(size - 1) for size in sizes_pu)
    if max(sizes_pu) < _DEAD:
        return unjudged("levels", f"the line seems dead: {seen[:-1]}", "Energise the line, or set the VTs' ratio.")
    if worst <= _NORMAL:
        return None
    remedy = voltage_remedy(line, sizes_pu[0] * line.phase_voltage_v)
    if max(sizes_pu) - min(sizes_pu) > _POSSIBLE:
        remedy = "Check the fuse, wiring and ratio of the VT that differs."
    return Check("levels", "fail" if worst > _POSSIBLE else "warn", seen, remedy)


def rotation(line: Line, phasors: Complexes, peers: Complexes | None) -> Check:
    """Check the phase rotation. Some systems do rotate ACB, so that passes if the remote end's `peers` show it too."""
    least = {"VT": _DEAD * line.phase_voltage_v, "CT": _least_a(line)}
    sets = {kind: own for kind, own in zip(least, np.split(phasors, 2), strict=True) if min(abs(own)) > least[kind]}
    if mistake := order_mistake(sets):
        return Check("rotation", "fail", mistake.sentence, mistake.remedy)
    for kind, phases in sets.items():
        if not is_balanced(phases / np.abs(phases)):  # `levels` judges the sizes.
            angles = ", ".join(f"{angle:.0f}°" for angle in np.angle(phases / phases[0], deg=True))
            remedy = "See that each channel is its own phase of this line, and that the star point is connected."
            return Check("rotation", "fail", f"The {kind}s are at {angles}, and not 120° apart.", remedy)
    orders = {kind: _ORDERS[rotation_of(phases)] for kind, phases in sets.items()}
    if "CT" not in sets or (phasors[:3].any() and "VT" not in sets):
        return unjudged("rotation", "too little current or voltage in a phase", "Check again under load.")
    message = f"The {' and '.join(f'{kind}s' for kind in sets)} rotate {orders['CT']}."
    if orders["CT"] == "ACB" and (peers is None or rotation_of(peers[:3] if peers[0] else peers[3:]) == 1):
        return Check("rotation", "warn", message, f"Unless the system rotates ACB, two phases are swapped. {REORDER}")
    return Check("rotation", "pass", message)


def _least_a(line: Line) -> float:
    """The least usable current. Less is lost in the noise of a converter that is scaled for faults."""
    return 0.1 * least_fault_a(line)


def gps(own: StatusHistory) -> Check:
    last = own.last
    if not last.clock_locked:
        remedy = "Check the antenna's view of the sky, the PPS lead and [time]. A cold receiver takes minutes."
        return Check("gps", "fail", f"Not locked: {last.alarms.get('clock_unlocked', 'no time')}.", remedy)
    message = f"Locked, within {duration(last.clock_error_ns)}."
    if last.clock_error_ns > _SPAN_NS:
        return Check("gps", "warn", message, "Location intervals will be wider. Take the time from a PPS, or from PTP.")
    return Check("gps", "pass", message)


def alarms(own: StatusHistory) -> Check:
    """Report any alarm of the devices or the agent that no other check covers."""
    if raised := [f"{alarm_title(code)}: {text}" for code, text in own.last.alarms.items() if code not in _COVERED]:
        return Check(
            "alarms", "warn", f"{'; '.join(raised)}.", "Correct the cause of each. A transient alarm clears in 10 s."
        )
    return Check("alarms", "pass", "There are no other alarms.")
