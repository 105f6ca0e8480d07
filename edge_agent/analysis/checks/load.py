"""Checks steady phasors against the line file: the levels, the order of the phases, and the voltage drop.

`alignment.wiring` compares the two ends with each other, so it misses a mistake that both share. These checks need no
second end, or use it only to measure the line between the two. They serve the analysis of a record, an agent's alarm
and `faultspan check` alike. One end's phasors are VA, VB, VC, IA, IB and IC, as primary RMS values.
"""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from edge_agent.analysis.alignment.prefault import EndPhasors
from edge_agent.analysis.alignment.wiring import WiringErrorKind, unexplained_a
from edge_agent.analysis.checks.line_file import VOLTAGE, line_findings
from edge_agent.analysis.line_model.parameters import charging_a, has_impedances, least_fault_a, series_ohm
from edge_agent.analysis.signals.phasors import rotation_of, unbalance
from edge_agent.event import Finding, has_finding
from edge_agent.settings.line import Line
from hw_drivers.arrays import Complexes
from hw_drivers.wording import factor

IN_SERVICE_PU = 0.8, 1.3
"""Of rated voltage. The top allows for the open end of a long line."""
MOST_LOAD_A = 6000.0
BALANCED = 0.2
"""The most unbalance in a balanced set, as a share of the phases' size. A reversed phase makes it two thirds."""
_LEAST_LOAD = 0.1
"""Of the minimum fault current. Less is lost in the noise of a converter that is scaled for faults."""
_SECONDARY_V = 50.0, 135.0
_DROP_ERROR = 0.02
"""Of rated voltage: one standard error of the drop between two ends' VTs and recorders. Real pairs show up to 0.014."""
_SURE = 3.0
_SETTINGS_RATIO = 1.35
"""Real lines' records show an X1 up to a quarter below its setting."""
_COMPENSATED, _COMPENSATED_KM = 0.25, 150.0
"""The least share of X1 that series capacitors leave, and the length from which a line may have unlisted ones."""
_CT_ERRORS, _VT_ERRORS = 0.1, 0.03
"""The most by which two ends' protection-class CTs differ under load, and their VTs."""

REORDER = "Swap them back at the terminals, or list the channels in their true order in the line file."
CHECK_CTS = "Check that the currents are this line's, and positive into it."
WRONG_SCALE = "the CT and VT ratios at both ends, the line file's impedances, and that the records are this line's"
_RATIO_LOST = "Are the currents secondary values, in kA, or on a CT ratio of 1:1?"
_RATIO_TWICE = "Is the CT ratio applied twice, or are amperes taken for kA?"


class Mistake(NamedTuple):
    code: str
    symptom: str
    """A clause with no capital and no full stop. It is also the reason why a verdict is undetermined."""
    remedy: str
    kind: WiringErrorKind = "ratios"
    station: str | None = None
    certain: bool = True
    """False if a right verdict may have these symptoms too. The answer then stands, with the finding beside it."""

    @property
    def sentence(self) -> str:
        return f"{self.symptom[0].upper()}{self.symptom[1:]}."

    @property
    def finding(self) -> Finding:
        return Finding(code=self.code, station=self.station, message=f"{self.sentence} {self.remedy}")


ALL_REVERSED = Mistake(
    "wiring",
    "the CTs of both ends have the wrong polarity, or else all the VTs",
    "Currents count positive into the line: put a minus before each channel in the line file, or take it away.",
    "polarity",
)
OTHER_PHASES = Mistake("wiring", "the voltages and the currents are not on the same phases", REORDER, "phases")


class SeenImpedance(NamedTuple):
    """The line's impedance as a load or a fault shows it, over that in the line file.

    It is 1 when all is right, −1 when every CT is reversed, and 400 when a CT ratio of 400 is missing.
    """

    ratio: float
    error: float
    """One standard error of the ratio."""

    @property
    def sign(self) -> int:
        """It is 0 unless it is certain."""
        return round(math.copysign(1, self.ratio)) if abs(self.ratio) > _SURE * self.error else 0


def is_balanced(phases: Complexes) -> bool:
    return unbalance(phases, rotation_of(phases)) < BALANCED * float(np.abs(phases).mean())


def may_be_fault(line: Line, phasors: Complexes) -> bool:
    """Whether the current is large and mostly reactive, as that of a three-phase fault is."""
    power_va = np.vdot(phasors[3:], phasors[:3])
    return bool(np.abs(phasors[3:]).min() > 3 * least_fault_a(line) and abs(power_va.imag) > abs(power_va.real))


def is_healthy(line: Line, phasors: Complexes) -> bool:
    """Whether an end carries a balanced load, or less than any fault's current."""
    idle = np.abs(phasors[3:]).max() < least_fault_a(line)
    return bool(idle or (is_balanced(phasors[3:]) and not may_be_fault(line, phasors)))


def voltage_mistake(line: Line, phasors: Complexes, *, carries_current: bool = False) -> Mistake | None:
    """Checks the level of a balanced voltage.

    A dead line shows a little voltage through open breakers' grading capacitors, but it carries no current.
    `carries_current` says that the waveforms show one, however small.
    """
    volts = float(np.abs(phasors[:3]).mean())
    level, secondary = volts / line.phase_voltage_v, _SECONDARY_V[0] < volts < _SECONDARY_V[1]
    if IN_SERVICE_PU[0] <= level <= IN_SERVICE_PU[1] or not is_balanced(phasors[:3]):
        return None
    carries_current |= bool(np.abs(phasors[3:]).min() > _LEAST_LOAD * least_fault_a(line))
    if level < 1 and (may_be_fault(line, phasors) or not (carries_current or secondary)):
        return None
    if abs(level / math.sqrt(3) - 1) < 0.12 and has_finding(line_findings(line), VOLTAGE):
        return None  # That finding names the cause, which moves only some thresholds.
    symptom = f"the voltage is {factor(level)} the line's rated {line.voltage_kv:g} kV"
    return Mistake("voltage_level", symptom, voltage_remedy(line, volts))


def voltage_remedy(line: Line, volts: float) -> str:
    """Names the likely cause of a balanced voltage to ground that is far from rated."""
    level = volts / line.phase_voltage_v
    if level < 0.02:
        or_kv = ", or kV that are taken for volts" * (0.9e-3 < level < 1.15e-3)
        return f"Are these secondary values{or_kv}? Check the channels' units, and give the VT and CT ratios."
    if level > 50:
        return "Is the VT ratio applied twice, or are volts taken for kV?"
    if any(abs(level * root - 1) < 0.1 for root in (math.sqrt(3), 1 / math.sqrt(3))):
        return (
            "That is a factor of √3: check the VT ratio. The VTs measure to ground, and voltage_kv is between phases."
        )
    return "Check the VT ratio, voltage_kv and frequency_hz, and that these are this line's channels."


def current_mistake(phasors: Complexes) -> Mistake | None:
    """Checks that a load, which unlike a fault is mostly real power, is one that a line could carry."""
    load_a, power_va = float(np.abs(phasors[3:]).min()), np.vdot(phasors[3:], phasors[:3])
    if load_a > MOST_LOAD_A and abs(power_va.real) > abs(power_va.imag):
        return too_much_current(load_a)
    return None


def too_much_current(amperes: float) -> Mistake:
    size = f"{amperes / 1e3:,.0f} kA" if amperes < 1e9 else "over a million kA"
    return Mistake("current_level", f"the current is {size}, which no line carries", _RATIO_TWICE)


def too_little_current(symptom: str) -> Mistake:
    return Mistake("current_level", symptom, _RATIO_LOST)


def order_mistake(sets: dict[str, Complexes]) -> Mistake | None:
    """Finds a reversed phase, or two swapped ones. `sets` has the phasors of "VT" and "CT", if they are large enough.

    Only the angles count.
    """
    turns = {kind: phases / np.abs(phases) for kind, phases in sets.items()}
    for kind, phases in turns.items():
        if is_balanced(phases):
            continue
        for phase, signs in zip("ABC", 1 - 2 * np.eye(3), strict=True):
            if is_balanced(phases * signs):
                remedy = "Swap its two secondary leads, or put a minus before its channel in the line file."
                return Mistake(
                    "wiring", f"the {kind} of phase {phase} is reversed against the other two", remedy, "polarity"
                )
        return None
    orders = {kind: "ABC" if rotation_of(phases) == 1 else "ACB" for kind, phases in turns.items()}
    if len(set(orders.values())) < 2:
        return None

    def real_power(pair: tuple[int, int]) -> float:  # A line's load is mostly real power.
        currents_a = sets["CT"].copy()
        currents_a[list(pair)] = currents_a[list(pair[::-1])]
        return float(abs(np.vdot(currents_a, sets["VT"]).real))

    first, second = max(combinations(range(3), 2), key=real_power)
    swapped = f"{'CT' if orders['VT'] == 'ABC' else 'VT'}s of {'ABC'[first]} and {'ABC'[second]}"
    symptom = f"the VTs rotate {orders['VT']} and the CTs {orders['CT']}, most likely because the {swapped} are swapped"
    return Mistake("wiring", symptom, REORDER, "phases")


def mistake_at_end(line: Line, phasors: Complexes, *, carries_current: bool = False) -> Mistake | None:
    """Runs the checks that need one end only."""
    if mistake := voltage_mistake(line, phasors, carries_current=carries_current) or current_mistake(phasors):
        return mistake
    least = {"VT": IN_SERVICE_PU[0] * line.phase_voltage_v, "CT": 2 * _LEAST_LOAD * least_fault_a(line)}
    sets = {
        kind: phases
        for kind, phases in zip(least, phasors.reshape(2, 3), strict=True)
        if np.abs(phases).min() > max(least[kind], (1 - BALANCED) * np.abs(phases).max())
    }
    mistake = order_mistake(sets)
    # On an unloaded line, the sources' unbalance can drive a small current that is all negative sequence.
    return None if mistake and mistake.kind == "phases" and np.abs(phasors[3:]).min() < least_fault_a(line) else mistake


def charging_mistake(line: Line, measured: Complexes) -> Mistake | None:
    """Finds currents too small to hold a live line's charging current, of which reactors leave a tenth or more."""
    sizes_v, sizes_a = np.abs(measured[:, :3]).mean(axis=1), np.abs(measured[:, 3:]).mean(axis=1)
    if sizes_v.min() < IN_SERVICE_PU[0] * line.phase_voltage_v or sizes_a.max() > _LEAST_LOAD * least_fault_a(line):
        return None
    drawn_a = abs((np.vecdot(measured[:, 3:], measured[:, :3]).imag / 3 / sizes_v).sum())
    if drawn_a > 0.1 * charging_a(line) or not all(map(is_balanced, measured[:, 3:])):
        return None
    return too_little_current(
        f"only {sizes_a.max():.2g} A flows, without the line's charging current of {charging_a(line):.0f} A"
    )


def wired_alike(line: Line, load: EndPhasors) -> Mistake | None:
    """Finds the wiring error, shared by both ends, without which the load would give the voltage drop that is seen."""
    if line.branches or not (load.loaded(line) and all(load.live(line))):
        return None
    given_v, rolled = _gap_v(load), np.roll(np.eye(3), 1, axis=0)
    for undoing, mistake in ((-np.eye(3), ALL_REVERSED), (rolled, OTHER_PHASES), (rolled.T, OTHER_PHASES)):
        undone = EndPhasors.of(line, np.hstack([load.measured[:, :3], load.measured[:, 3:] @ undoing]))
        currents_agree = unexplained_a(line, undone).max() < _CT_ERRORS * np.median(np.abs(undone.currents_a))
        if currents_agree and given_v > 3 * _gap_v(undone) + _VT_ERRORS * line.phase_voltage_v:
            return mistake
    return None


def by_load(line: Line, load: EndPhasors, clock_rad: float) -> SeenImpedance | None:
    """Measures the line's impedance from the load's voltage drop. `clock_rad` is the error of the ends' angle."""
    (first_v, first_a), (second_v, second_a) = load.measured.reshape(2, 2, 3)
    drop_v = series_ohm(line)[0] * (first_a - second_a) / 2
    if not (all(load.live(line)) and (size_v := float(np.abs(drop_v).mean())) > _DROP_ERROR * line.phase_voltage_v / 2):
        return None
    ratio = np.vdot(drop_v, first_v - second_v) / np.vdot(drop_v, drop_v)
    return SeenImpedance(ratio.real, math.hypot(_DROP_ERROR, clock_rad) * line.phase_voltage_v / size_v)


def combined(*measured: SeenImpedance | None) -> SeenImpedance | None:
    """Returns the weighted mean. Its error is at least the measurements' own spread."""
    if not (given := [each for each in measured if each]):
        return None
    ratios, errors = np.array(given).T
    ratio = float(np.average(ratios, weights=errors**-2))
    spread = math.sqrt(np.average((ratios - ratio) ** 2, weights=errors**-2))
    return SeenImpedance(ratio, max(float((errors**-2).sum() ** -0.5), spread))


def may_be_compensated(line: Line) -> bool:
    return bool(line.series_capacitor) or line.length_km > _COMPENSATED_KM


def impedance_mistake(line: Line, seen: SeenImpedance) -> Mistake | None:
    """Checks the size of the line's impedance. A file that gives none is allowed any that a line could have."""
    size, most = abs(seen.ratio), _SETTINGS_RATIO if has_impedances(line) else 5.0
    least = min(_COMPENSATED, 1 / most) if line.series_capacitor else 1 / most
    if least - seen.error < size < most + seen.error or abs(size - 1) < _SURE * seen.error:
        return None
    symptom = f"the records show a line with {factor(float(f'{size:.2g}'))} the impedance in the line file"
    if size > 20:
        return too_little_current(symptom)
    if _COMPENSATED < size < 1 and may_be_compensated(line):
        return Mistake(
            "impedance_mismatch", symptom, f"List any series capacitor, or check {WRONG_SCALE}.", certain=False
        )
    return Mistake("impedance_mismatch", symptom, f"Check {WRONG_SCALE}.")


def _gap_v(load: EndPhasors) -> float:
    return float(np.abs(np.subtract(*load.voltages_v)).max())
