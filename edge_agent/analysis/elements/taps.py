"""Tells a fault on a tapped line from the current that its taps' transformers draw.

Nobody measures a tap, so all of its current is differential: its load, its inrush, a fault past its transformer, and
what it feeds into a fault elsewhere. The differential element is restrained by the taps' rating, which covers the load.
The rest is told apart here, from one cycle of phasors.

The ends' voltages give the point at which the change of differential ΔI leaves the main route, and the voltage V there:

    z = (V2 − V1) / (I1 + I2)        V = V2 − z·I2        Z = V / ΔI

A fault is a resistance, so for one on the line Z has no more reactance than a spur's conductors. Past a transformer it
has at least the leakage reactance, which is many times that. A delta winding also passes no residual current. If
instead ΔI follows the change of voltage as a load's would, the taps are only responding to a disturbance elsewhere.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from edge_agent.analysis.elements.external_fault import AFTER_TICKS
from edge_agent.analysis.line_model.parameters import branch_section, least_fault_a, sequence_values, series_ohm
from edge_agent.analysis.line_model.spurs import OVERLOAD, earthed_siemens, leakage_ohm, rating_a, taps
from edge_agent.analysis.line_model.tree import common_km
from edge_agent.analysis.signals.phasors import PHASOR_TICKS, is_balanced, tick_phasors
from edge_agent.analysis.signals.ticks import CYCLE_TICKS, each_against_the_rest
from edge_agent.settings.line import Branch, Line
from hw_drivers.arrays import Complexes, Floats

Cause = Literal["line", "past_transformer", "switching", "elsewhere", "unclear"]

UNLISTED = ""
"""The name of a tap that the load shows but the line file does not list. No listed one can have it."""
_INRUSH = 0.12  # of the fundamental: relays block on 15 % of second harmonic, and the ticks' filter passes 0.75 of it
_NEAR = 0.2  # of the line: how far from its tap a weak current may seem to leave
_ANGLE_RAD = 0.05  # what the instruments and the taps' own load can turn Z by
_TICKS = np.arange(PHASOR_TICKS)
_SHAPES = np.array(
    [np.cos(_TICKS * 2 * np.pi / CYCLE_TICKS), np.sin(_TICKS * 2 * np.pi / CYCLE_TICKS), _TICKS**0, _TICKS]
)
_DISTORTION = np.eye(PHASOR_TICKS) - np.linalg.pinv(_SHAPES) @ _SHAPES
"""Keeps what is neither of rated frequency nor a decaying offset."""


@dataclass(frozen=True, slots=True, eq=False)
class Outflow:
    """The current that a disturbance has added to the differential, in one cycle."""

    currents_a: Complexes
    fault_a: Complexes
    """The same, less what the taps' earthed windings draw in a ground fault."""
    ohm: complex | None
    """The impedance into which that flows, or None if no end has VTs."""
    km: float | None
    """Where it leaves the main route, or None if that needs more voltages."""
    passive: bool
    """Whether it only follows the voltage, or is small beside the change in the current that passes through."""
    distorted: bool
    vague: bool = True
    """Whether an end lacks voltages, so that the impedance may include some of the line's own."""

    @classmethod
    def of(cls, line: Line, ticks: Callable[[int, int], Floats], began: int, stop: int) -> Self | None:
        """Measures the cycle that ends at tick `stop`, against one before tick `began`. Returns None at a gap.

        `ticks` gives all the ends' rows between two ticks.
        """
        back = CYCLE_TICKS * -((began - CYCLE_TICKS // 2 - stop) // CYCLE_TICKS)
        values = ticks(stop - PHASOR_TICKS, stop)
        during, before = (
            tick_phasors(values),
            np.nan_to_num(tick_phasors(ticks(stop - back - PHASOR_TICKS, stop - back))),
        )
        if np.isnan(during).any():
            return None
        changes = (during - before).reshape(-1, 6)
        currents_a = changes[:, 3:].sum(axis=0)
        size_a = float(np.linalg.norm(currents_a)) or 1e-9
        misfit_a = np.linalg.norm(values.reshape(-1, 6, PHASOR_TICKS)[:, 3:].sum(axis=0) @ _DISTORTION)
        distorted = bool(misfit_a / np.sqrt(PHASOR_TICKS) > _INRUSH * size_a)
        small = bool(size_a < np.linalg.norm(changes[:, 3:], axis=1).max() / 2)
        if not during.reshape(-1, 6)[:, :3].any():
            return cls(currents_a, currents_a, None, None, small, distorted)
        exits = [
            _exit(line, *pair) for pair in zip(*map(each_against_the_rest, (during, during - before)), strict=True)
        ]
        faults = (_fault(line, currents_a, volts, change_v) for _, volts, change_v in exits)
        fault_a, ohm = min(faults, key=lambda each: each[1].imag)
        # On a line of three ends, the second grouping measures towards the second end.
        towards_km = [km for km, _, _ in exits[:2] if km is not None]
        km = common_km(line) - towards_km[0] if towards_km else None
        km = common_km(line) + towards_km[1] if towards_km[1:] and towards_km[1] > towards_km[0] else km
        live = np.abs(before.reshape(-1, 6)[:, :3]).max() > line.phase_voltage_v / 2
        follows = live and all(np.vdot(currents_a, change_v).imag > 0 for _, _, change_v in exits)
        vague = not during.reshape(-1, 6)[:, :3].any(axis=1).all()
        return cls(currents_a, fault_a, ohm, km, small or bool(follows), distorted, vague)

    def cause(self, line: Line) -> tuple[Cause, Branch | None]:
        """Returns what the current is, and for a fault past a transformer which tap that is."""
        size_a = np.abs(self.currents_a).max()
        if self.passive:
            return "elsewhere", None
        residual = abs(self.currents_a.sum()) > max(least_fault_a(line), size_a / 4)
        if residual and not earthed_siemens(line):
            return "line", None
        if self.ohm is None:
            most_a = sum(line.phase_voltage_v / leakage_ohm(line, tap) for tap in taps(line))
            return "line" if size_a > OVERLOAD * most_a else "unclear", None
        apart_km = {tap: abs(tap.at_km - (self.km or 0)) * bool(tap.name and not self.vague) for tap in taps(line)}
        near = [tap for tap, km in apart_km.items() if km < min(apart_km.values()) + _NEAR * line.length_km]
        excess_ohm = {tap: self.ohm.imag - _spur_ohm(line, tap, residual) for tap in near}
        line_ohm = series_ohm(line)[0].imag * (1 + residual / 2)
        on_line = any(
            ohm - _ANGLE_RAD * abs(self.ohm) - self.vague * line_ohm
            < min(_NEAR * line_ohm + _spur_ohm(line, tap, residual) / 4, leakage_ohm(line, tap) / 4)
            for tap, ohm in excess_ohm.items()
        )
        passing = (tap for tap in near if tap.winding == "earthed_star" or not residual)
        beyond = (tap for tap in passing if excess_ohm[tap] > leakage_ohm(line, tap) / 2)
        past = min(
            beyond,
            key=lambda tap: apart_km[tap] / line.length_km + abs(excess_ohm[tap] / leakage_ohm(line, tap) - 1) / 5,
            default=None,
        )
        # A small tap's fault can be within the rating of the others, but a load is not so inductive.
        short_circuit = past and self.ohm.imag > self.ohm.real and excess_ohm[past] < OVERLOAD * leakage_ohm(line, past)
        loading = is_balanced(self.currents_a) and size_a < OVERLOAD * rating_a(line) and not short_circuit
        if loading or size_a < least_fault_a(line) or (self.distorted and past):
            return "switching", None
        if on_line == bool(past):
            return "unclear", None
        return ("line", None) if on_line else ("past_transformer", past)


def first_cause(
    line: Line, ticks: Callable[[int, int], Floats], at: int, began: int | None = None
) -> tuple[Cause, Branch | None]:
    """Returns the cause of the differential in the first cycle of a disturbance at tick `at`.

    It is measured against the time before tick `began`, if an earlier disturbance began then.
    """
    outflow = Outflow.of(line, ticks, at if began is None else began, at + AFTER_TICKS)
    return outflow.cause(line) if outflow else ("unclear", None)


def _exit(line: Line, during: Complexes, change: Complexes) -> tuple[float | None, Complexes, Complexes]:
    """Returns how far towards the first of two sides the current leaves, with the voltage there and its change."""
    (first_v, second_v), (first_a, second_a) = change.reshape(2, 2, 3).swapaxes(0, 1)
    if not (during[:3].any() and during[6:9].any()):
        return None, during[:3] + during[6:9], first_v + second_v
    positive_ohm, zero_ohm = series_ohm(line)
    aerial_a = first_a + second_a - np.mean(first_a + second_a)
    share = np.clip(
        (np.vdot(aerial_a, second_v - first_v) / (np.vdot(aerial_a, aerial_a) + 1) / positive_ohm).real, -2, 2
    )
    # The side that does not pass the exit on its way to the common point gives the voltage there.
    rows, way = (slice(6, 12), share) if share > 0 else (slice(0, 6), -share)
    voltages_v, changes_v = (
        side[:3] - way * (positive_ohm * side[3:] + (zero_ohm - positive_ohm) * side[3:].mean())
        for side in (during[rows], change[rows])
    )
    return float(share * line.length_km), voltages_v, changes_v


def _fault(line: Line, currents_a: Complexes, voltages_v: Complexes, changes_v: Complexes) -> tuple[Complexes, complex]:
    """Returns the currents without those of the earthed windings, and the impedance that they flow into.

    In a ground fault those windings draw the same current in all three phases, and their reactance would pass for that
    of a transformer before the fault. A healthy phase measures that current, if it fits the residual voltage.
    """
    healthy_a, expected_a = min(currents_a, key=abs), -1j * earthed_siemens(line) * changes_v.mean()
    if abs(healthy_a - expected_a) < abs(expected_a):
        currents_a = currents_a - healthy_a
    return currents_a, complex(np.vdot(currents_a, voltages_v) / (np.vdot(currents_a, currents_a).real or 1e-18))


def _spur_ohm(line: Line, tap: Branch, ground: bool) -> float:
    """Returns the reactance of a tap's conductors, in a ground loop or a phase loop."""
    if not tap.length_km:
        return (tap.name == UNLISTED) * leakage_ohm(line, tap) / 5  # About 25 km of overhead line.
    positive_ohm, zero_ohm = sequence_values(branch_section(line.frequency_hz, tap).z_ohm * tap.length_km)
    return max(positive_ohm.imag, ground * (2 * positive_ohm + zero_ohm).imag / 3)
