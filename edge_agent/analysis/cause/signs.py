"""Measures how a fault began: its point on wave, the growth of its current, and how well its time is known.

These are facts about the records, and are measured after the verdict and the location, which they never change. The
point on wave is the angle of the pre-fault voltage at the fault, at its inception. A current that creeps past the
differential or the pick-up element's threshold has no such moment, and the angle is then that of its flashover, if it
has one. Growth is read from a sliding one-cycle phasor of the fault current. It counts from the inception, so a current
below the differential element's threshold is not seen.
"""

import cmath
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from edge_agent.analysis.alignment.align import AlignedEnds
from edge_agent.analysis.cause.lightning import WORST_CLOCK_MS
from edge_agent.analysis.elements.end_signals import EndSignals
from edge_agent.analysis.elements.external_fault import BEFORE_TICKS
from edge_agent.analysis.line_model.parameters import has_impedances, least_fault_a, series_ohm
from edge_agent.analysis.line_model.spurs import taps
from edge_agent.analysis.line_model.tree import Place, terminals, way_km
from edge_agent.analysis.megahertz.waves import Wave
from edge_agent.analysis.signals.phasors import PHASOR_TICKS, tick_phasors
from edge_agent.analysis.signals.ticks import CYCLE_TICKS, tick_at, tick_time_ns
from edge_agent.analysis.signals.window import Window
from edge_agent.event import BEGAN_BEFORE_RECORD, DISTORTED_CURRENT, Cause, Clock, Event, faulted_phases, has_finding
from edge_agent.settings.line import Line
from hw_drivers.arrays import Floats
from hw_drivers.utc import NS_PER_MS, NS_PER_S, from_iso

_AGREEING_NS = 2 * NS_PER_MS  # clocks that run free do not stay this close
_LIGHT_KM_S = 3e5
_LIVE = 0.7  # of the rated voltage
_JOINED = 0.3  # of the largest fault current: a phase with less joined the fault later
_CLEARED = 0.1  # of the largest current so far
_SAME_CYCLES = 0.1
_DATING_DEG = 10.0  # a fault near a voltage zero takes about this long to show
_STEPS_DEG = np.arange(0, 91, 5)
_STEEP = 0.1  # of the current's steepest step in a quarter cycle: a fault at a voltage zero passes it within 6°
_TURNS = np.exp(-1j * math.tau * np.arange(CYCLE_TICKS) / CYCLE_TICKS)
_COSINE_AND_SINE = np.column_stack([_TURNS.real, _TURNS.imag])
_GAIN = math.sqrt(2) / CYCLE_TICKS / abs(1 - _TURNS[1])


def signs(line: Line, ends: Sequence[EndSignals], aligned: AlignedEnds | None, event: Event) -> Cause | None:
    """`ends` are those that the event was concluded from, on one clock."""
    if not event.may_be_on_line:
        return None
    period_ns, began_earlier = (
        max(end.window.period_ns for end in ends),
        has_finding(event.findings, BEGAN_BEFORE_RECORD),
    )
    offsets_ns = [end.offset_ns for end in aligned.ends] if aligned else [0]
    stamps = [(end.window.station, ns, end.window.time_error_ns) for end, ns in zip(ends, offsets_ns, strict=True)]
    # One end alone dates a fault by its arrival there.
    dating_ns = 2 * period_ns + (0 if aligned else line.length_km / _LIGHT_KM_S * NS_PER_S)
    cause = Cause(clocks=_clocks(stamps), dating_ms=round(dating_ns / NS_PER_MS, 2))
    if not event.fault_type:
        return cause
    # Without the other ends' currents, or with a tap's load among them, only the change of current is the fault's.
    every_end = len(ends) == max(len(line.ends), 2)
    only_change = bool(not every_end or taps(line) or (aligned and aligned.unlisted))
    inception_ns = from_iso(event.inception)
    if not (current := _FaultCurrent.of(line, ends, inception_ns, faulted_phases(event.fault_type), only_change)):
        return cause
    growth_ns, first_a = current.growth(line, ends)
    # A breaker that opens at an end without a record, or a CT that recovers, makes a steady fault seem to grow.
    unsure = not every_end or has_finding(event.findings, *DISTORTED_CURRENT)
    if growth_ns and not unsure:
        growth_ms = round(growth_ns / NS_PER_MS, 1)
        facts = {"growth_ms": growth_ms, "first_current_a": round(first_a, 1)}
    else:
        hidden = growth_ns or began_earlier or (not every_end and current.flowed_before)
        facts = {} if hidden else {"growth_ms": 0.0}
    same_ns = round(_SAME_CYCLES * line.cycle_ns)
    sudden = _onset_ns(ends, inception_ns - same_ns, 2 * same_ns) and not began_earlier
    flashed = facts.get("growth_ms") and _onset_ns(ends, inception_ns + growth_ns, 0)
    if sudden or flashed:
        at_ns = inception_ns + (0 if sudden else growth_ns)
        if on_wave := _point_on_wave(line, ends, event, current.phases, at_ns, arrival=not (aligned and sudden)):
            cause = cause.model_copy(update={"at_flashover": not sudden} | on_wave)
    return cause.model_copy(update=facts)


def wave_signs(waves: Sequence[Wave], event: Event) -> Cause | None:
    """Megahertz records show only the time. It is by the first clock that is not known to be wrong."""
    if not event.may_be_on_line or not waves:
        return None
    wave = min(waves, key=lambda each: (each.time_error_ns or 0) > _AGREEING_NS)
    return Cause(clocks=_clocks([(wave.station, 0, wave.time_error_ns)]))


def _clocks(stamps: Sequence[tuple[str, int, int | None]]) -> tuple[Clock, ...]:
    """Returns the clocks that may be right, from each end's station, lead and stated error bound.

    Those that state the best bound are believed. Most older records state none, and then two that agree vouch for each
    other.
    """

    def clock(station: str, ahead_ns: int, error_ns: int | None) -> Clock:
        error_ms = None if error_ns is None else round(error_ns / NS_PER_MS, 3)
        return Clock(station=station, ahead_ms=round(ahead_ns / NS_PER_MS, 3), error_ms=error_ms)

    unstated = [(station, ahead_ns) for station, ahead_ns, error_ns in stamps if error_ns is None]
    agreeing = {one for one, a in unstated for other, b in unstated if one != other and abs(a - b) <= _AGREEING_NS}
    bounds = [(name, ahead_ns, _AGREEING_NS if name in agreeing else error_ns) for name, ahead_ns, error_ns in stamps]
    vouched = [
        (name, ahead_ns, ns) for name, ahead_ns, ns in bounds if ns is not None and ns <= WORST_CLOCK_MS * NS_PER_MS
    ]
    if not vouched:
        return tuple(clock(station, ahead_ns, None) for station, ahead_ns, _ in stamps)
    best_ns = max(min(ns for _, _, ns in vouched), _AGREEING_NS)
    return tuple(clock(*each) for each in vouched if each[2] <= best_ns)


def _onset_ns(ends: Sequence[EndSignals], earliest_ns: int, span_ns: float) -> int | None:
    """Returns the first time in a span at which an end picked up, as it does on a sudden change."""
    onsets_ns = (onset.inception_ns for end in ends for onset in end.onsets)
    return min((ns for ns in onsets_ns if 0 <= ns - earliest_ns <= span_ns), default=None)


class _FaultCurrent(NamedTuple):
    """The size of the fault current until it was cleared, in the cycle that starts at each tick."""

    inception_ns: int
    sizes_a: Floats
    at: int
    """The index of the cycle that starts at the inception."""
    phases: list[int]
    """The phases in which the fault began."""
    flowed_before: bool
    """Whether a current to ground was flowing before the inception."""

    @classmethod
    def of(
        cls, line: Line, ends: Sequence[EndSignals], inception_ns: int, faulted: list[int], only_change: bool
    ) -> Self | None:
        """Returns None if too little was sampled."""
        first = max(tick_at(line, inception_ns) - BEFORE_TICKS, *(end.ticks.first for end in ends))
        at = max(tick_at(line, inception_ns) - first, 0)
        stop = min(next((part.stop for part in end.ticks.parts if part.stop > first), first) for end in ends)
        if (cycles := (stop - first - at) // CYCLE_TICKS) < 2 or (only_change and at < BEFORE_TICKS):
            return None
        currents_a = np.sum([end.ticks.between(first, stop)[3:] for end in ends], 0)
        # The first cycle with little current, or with a gap, ends the fault. Most of a long record comes after that.
        parts_a = currents_a[faulted, at : at + cycles * CYCLE_TICKS].reshape(-1, CYCLE_TICKS) @ _COSINE_AND_SINE
        whole_a = np.hypot(*parts_a.T).reshape(len(faulted), cycles).max(axis=0)
        cycles = int(np.argmin(np.append(whole_a > _CLEARED * np.maximum.accumulate(whole_a), False)))
        steps_a = np.diff(currents_a[:, : at + cycles * CYCLE_TICKS])  # A DC offset drops out.
        if cycles < 2 or np.isnan(steps_a).any():
            return None
        sums_a = np.cumsum(steps_a * np.resize(_TURNS * _GAIN, steps_a.shape[1]), axis=1)
        phasors_a = sums_a[:, CYCLE_TICKS:] - sums_a[:, :-CYCLE_TICKS]
        sizes_a = np.abs(phasors_a - phasors_a[:, :1] * only_change)
        first_a = sizes_a[:, max(at - CYCLE_TICKS // 4, 0)]
        phases = [phase for phase in faulted if first_a[phase] >= _JOINED * first_a[faulted].max()]
        flowed_before = bool(abs(phasors_a[:, 0].sum()) > least_fault_a(line) / 2)
        return cls(inception_ns, sizes_a[phases].max(axis=0), at, phases, flowed_before)

    def growth(self, line: Line, ends: Sequence[EndSignals]) -> tuple[int, float]:
        """Returns how long the current took to reach half its full size, and its size before that.

        A pick-up near that time is a flashover, and dates it to a sample.
        """
        sizes_a = self.sizes_a[self.at :]
        ticks = int(np.argmax(sizes_a >= sizes_a.max() / 2))
        # A cycle that holds a step has about half its size when the step is in its middle.
        half_ns = self.inception_ns + round((ticks / CYCLE_TICKS + 0.5) * line.cycle_ns)
        earliest_ns = max(half_ns - round(line.cycle_ns / 2), self.inception_ns + round(line.cycle_ns / 4))
        flashover_ns = _onset_ns(ends, earliest_ns, line.cycle_ns)
        if not ticks or (ticks < CYCLE_TICKS / 2 and not flashover_ns):
            return 0, 0.0
        growth_ns = (flashover_ns or half_ns) - self.inception_ns
        before_it = self.at + int(growth_ns / line.cycle_ns * CYCLE_TICKS) - BEFORE_TICKS
        return growth_ns, float(self.sizes_a[max(min(self.at, before_it), 0)])


def _point_on_wave(
    line: Line, ends: Sequence[EndSignals], event: Event, phases: Sequence[int], at_ns: int, *, arrival: bool
) -> dict[str, object]:
    """Takes the nearest end's voltage in the cycle before, less the load's drop on the way to the fault.

    With `arrival`, the time is that at the nearest end and not at the fault. A fault that began in all three phases has
    no single point on wave.
    """
    with_vts = [end for end in ends if end.window.voltages_v is not None]
    if len(phases) > 2 or not with_vts:
        return {}
    located = event.distance_km is not None and has_impedances(line)
    place = Place(next((each for each in line.branches if each.name == event.branch), None), event.distance_km or 0.0)
    ways_km = [way_km(terminals(line)[end.end_index].place, place) * located for end in with_vts]
    end, km, first = with_vts[ways_km.index(min(ways_km))], min(ways_km), tick_at(line, at_ns) - BEFORE_TICKS
    state = tick_phasors(end.own_ticks.between(first, first + PHASOR_TICKS))
    if not (np.abs(state[:3]).min() > _LIVE * line.phase_voltage_v and np.isfinite(state).all()):
        return {}
    voltages_v = state[:3] - series_ohm(line)[0] * km / line.length_km * state[3:]
    across_v = voltages_v[phases[0]] - (voltages_v[phases[1]] if phases[1:] else 0)
    travel_ns = km / _LIGHT_KM_S * NS_PER_S
    cycles = (at_ns - tick_time_ns(line, first) - travel_ns * arrival) / line.cycle_ns
    degrees = math.degrees(cmath.phase(across_v)) + 90 + 360 * cycles
    sample_deg = 360 * max(each.window.period_ns for each in ends) / line.cycle_ns
    error_deg = _DATING_DEG * (1 if located else 2) + sample_deg
    facts: dict[str, object] = {
        "point_on_wave_error_deg": float(round(error_deg)),
        "point_on_wave_phases": "".join("ABC"[phase] for phase in phases),
    }
    if located and not has_finding(event.findings, *DISTORTED_CURRENT):
        late_deg = _steep_after_deg(line, end.window, phases[0], at_ns + round(travel_ns * (not arrival)))
        if late_deg > error_deg:
            degrees, facts["at_flashover"] = degrees + late_deg, True
    return facts | {"point_on_wave_deg": float(round(degrees) % 360)}


def _steep_after_deg(line: Line, window: Window, phase: int, from_ns: int) -> int:
    """Returns how long after this time the incremental current first rose steeply, or 0 if samples are missing.

    An end may pick up on the small current that leaks just before a flashover.
    """
    cycle = line.cycle_ns / window.period_ns
    positions = window.index(from_ns) + np.add.outer([0, -cycle], _STEPS_DEG / 360 * cycle)
    samples = np.arange(max(math.floor(positions.min()), 0), min(math.ceil(positions.max()) + 1, window.samples))
    now_a, before_a = np.interp(positions, samples, window.currents_a[phase, samples], np.nan, np.nan)
    steps_a = np.abs(np.diff(now_a - before_a))
    return int(_STEPS_DEG[np.argmax(steps_a > _STEEP * steps_a.max())])
