"""The line differential element: a half-cycle, phase-segregated current differential with percentage restraint.

It follows Kezunovic and Perunicic (1996), on both ends' currents at mid-line. With DC offset removed, and RMS values
taken over half a cycle:

    operate   = RMS(i1 + i2)
    restraint = RMS(i1 − i2) / 2

A phase operates when its operate quantity exceeds the line's minimum fault current, 25 % of its restraint and 10 % of
the largest phase's operate quantity, and is mostly of rated frequency.

A heavy through-current that arrives without a differential marks an external fault, whose current may saturate a CT.
The element then stays in a secure mode for 30 cycles. In that mode a phase is blocked unless both ends feed it or, once
the through-current has gone, its differential is too clean a sinusoid to come from saturation.

With three or four ends, the element runs for each end against the sum of the others, and a phase must operate in every
run. So the largest through-current restrains it. On a tapped line the phases' threshold is raised by the taps' rated
load, but a residual current still counts. `taps` then tells a fault from whatever else the taps may draw.

The result for each tick is one word of the flags below.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from edge_agent.analysis.line_model.parameters import charging_a, least_fault_a
from edge_agent.analysis.line_model.spurs import OVERLOAD, earthed_siemens, rating_a
from edge_agent.analysis.signals.ticks import CYCLE_TICKS, each_against_the_rest
from edge_agent.event import FaultType
from edge_agent.settings.line import Line
from hw_drivers.arrays import Floats, Integers
from hw_drivers.kernel import kernel, kernel_part

PHASES = 0b111
"""One flag for each faulted phase, A lowest."""
GROUND = 8
DISTURBED = 16
"""A voltage or current differs from its value a cycle ago."""
BLOCKED = 32
"""A phase would operate, but its differential may be a saturated CT's."""
GAP = 64
"""Samples are missing, or have not yet filled the half-cycle window."""
UNSETTLED = 128
"""A further phase, or the ground, carries a differential but has not yet operated."""
CLEAN_SHIFT = 8
"""The bit this far above a phase's flag says that it is blocked, though its differential is a clean sinusoid."""

HALF_TICKS = CYCLE_TICKS // 2
_DC_TICKS = 3  # a difference over this many ticks takes out DC offset and a CT's tail
_DC_GAIN = 2 * math.sin(math.pi * _DC_TICKS / CYCLE_TICKS)
SLOPE = 0.25  # two class 10P CTs, at opposite limits, with a margin
_HEALTHY_PHASE_SHARE = 0.1  # of the largest differential: the model's errors put less on a healthy phase
_FAULTED_PHASE_SHARE = 1 / 3  # of the largest differential: the phases of one fault differ by less
_CLEARING = 0.5  # of a fault's largest differential so far
_OPENING_TICKS = 3 * HALF_TICKS  # a breaker's poles open within a cycle, and the element holds on for half of one
_GROUND_SHARE = 0.015  # of the phase currents: three class 0.5 CTs sum to less
_GROUND_VOLTAGE = 0.03  # of rated: above standing unbalance and VT errors
_VOLTAGE_CHANGE = 0.05  # of rated
_HEAVY = 3.0
"""A through-current is heavy at this many times the minimum fault current. An internal fault does not trigger the
secure mode, because its differential is twice its through-current."""
_QUIET_WITH_OUTFEED = 0.5
"""With more ends, one of them can take as much current out of an internal fault as the fault itself draws. The
differential is then only two thirds of the through-current."""
_SECURE_TICKS = 30 * CYCLE_TICKS  # outlasts backup clearing's first step and the CT's tail
_CLEAN = 0.04  # of the differential, RMS: a CT that passes a tenth of its current still distorts it by more
_RING = 64
_SECURE, _SINCE_GAP, _HEAVIEST_A = range(3)
_COS, _SIN = (np.array([f(math.tau * k / CYCLE_TICKS) for k in range(CYCLE_TICKS)]) for f in (math.cos, math.sin))

_TYPES: dict[int, tuple[FaultType, FaultType]] = {
    0b001: ("AG", "AG"),
    0b010: ("BG", "BG"),
    0b100: ("CG", "CG"),
    0b011: ("AB", "ABG"),
    0b110: ("BC", "BCG"),
    0b101: ("CA", "CAG"),
    0b111: ("ABC", "ABCG"),
}

FlagWords = NDArray[np.uint16]


def fault_type(flags: int) -> FaultType:
    return _TYPES[flags & PHASES][bool(flags & GROUND)]


class DifferentialElement:
    """The element and its state between blocks. It gives the same flags at any block size."""

    def __init__(self, line: Line) -> None:
        self._limits = least_fault_a(line), line.phase_voltage_v, 1.2 * charging_a(line)
        self._taps = OVERLOAD * rating_a(line), OVERLOAD * earthed_siemens(line)
        self._quiet = 1.0 if len(line.ends) == 2 else _QUIET_WITH_OUTFEED
        self._rings = np.zeros((len(line.ends), 2, 12, _RING))
        self._states = np.zeros((len(line.ends), 3), dtype=np.int64)

    def feed(self, both: Floats) -> tuple[FlagWords, Floats]:
        """Returns each tick's flags, and its RMS differential in each phase as ticks by phases.

        `both` holds each end's six rows of ticks, with the first end's on top.
        """
        runs = each_against_the_rest(both)
        flags, operate_a = np.zeros((len(runs), both.shape[1]), dtype=np.uint16), np.zeros((both.shape[1], 3))
        for run, rows in enumerate(runs):
            _evaluate(
                rows,
                *self._limits,
                *self._taps,
                self._quiet,
                self._rings[run],
                self._states[run],
                flags[run],
                operate_a,
            )
        return _in_every_run(flags) if runs[1:] else flags[0], operate_a


def _in_every_run(flags: FlagWords) -> FlagWords:
    phases = np.bitwise_and.reduce(flags) & PHASES
    clean = np.bitwise_and.reduce(flags | flags >> CLEAN_SHIFT) & PHASES & ~phases
    others = np.bitwise_or.reduce(flags) & np.where(phases, 0xFF - PHASES, 0xFF - PHASES - GROUND)
    return np.asarray(phases | clean << CLEAN_SHIFT | others, np.uint16)


class FaultedPhases:
    """Follows which phases a fault has reached, and whether it has reached the ground, from the element's output.

    A phase joins when it has operated for half a cycle. That is too easy once the fault is being cleared: the largest
    differential no longer restrains the others, while poles that open one by one, a ringing line and any tapped
    transformer put a differential on them. Then a phase must carry a fault's share of current, and outlast the opening.
    """

    def __init__(self, flags: int = 0) -> None:
        self.flags = flags
        self._peak_a, self._runs = 0.0, [0, 0, 0, 0]

    def step(self, flags: int, operate_a: Sequence[float]) -> None:
        """Takes one tick's output."""
        fault_a = max((operate_a[phase] for phase in range(3) if self.flags >> phase & 1), default=0.0)
        self._peak_a = max(self._peak_a, fault_a)
        least_a, least_ticks = 0.0, HALF_TICKS
        if fault_a < _CLEARING * self._peak_a:
            still_fed = flags & self.flags & PHASES
            least_a = _FAULTED_PHASE_SHARE * fault_a if still_fed else _HEALTHY_PHASE_SHARE * self._peak_a
            least_ticks = _OPENING_TICKS
        for bit, size_a in enumerate((*operate_a, max(operate_a))):  # The ground's flag follows the phases'.
            self._runs[bit] = self._runs[bit] + 1 if flags >> bit & 1 and size_a >= least_a else 0
            self.flags |= (self._runs[bit] >= least_ticks) << bit


@kernel_part
def _incremental(ac: Floats, row: int, n: int) -> float:
    """Returns the pick-up element's incremental quantity, which a frequency error hardly affects."""
    return float(ac[row, n % _RING] + 2 * ac[row, (n - HALF_TICKS) % _RING] + ac[row, (n - CYCLE_TICKS) % _RING])


@kernel_part
def _both_feed(raw: Floats, n: int, phase: int, least_a: float) -> bool:
    """Whether both ends fed current into the line over the last cycle.

    Saturation shrinks a current and advances its phase, but never reverses it.
    """
    first = second = product = 0.0
    for age in range(CYCLE_TICKS):
        a, b = raw[3 + phase, (n - age) % _RING], raw[9 + phase, (n - age) % _RING]
        first, second, product = first + a * a, second + b * b, product + a * b
    return product > 0.5 * math.sqrt(first * second) and min(first, second) > CYCLE_TICKS * least_a**2


@kernel_part
def _clean(ac: Floats, n: int, phase: int) -> bool:
    """Whether this phase's differential has been a sinusoid for a cycle."""
    total = square = cosine = sine = 0.0
    for age in range(CYCLE_TICKS):
        both = ac[3 + phase, (n - age) % _RING] + ac[9 + phase, (n - age) % _RING]
        total, square, cosine, sine = total + both, square + both**2, cosine + both * _COS[age], sine + both * _SIN[age]
    rated = 2 * (cosine**2 + sine**2) / CYCLE_TICKS
    return bool(square - total**2 / CYCLE_TICKS - rated < _CLEAN**2 * rated)


@kernel_part
def _unsaturated(ac: Floats, n: int, phase: int, light_a: float) -> bool:
    """Whether no current above `light_a` still passes through, and this phase's differential is a clean sinusoid.

    A wrong ratio or clock gives a clean differential too, as does a healthy phase's CT that DC has saturated. They do
    so only while the external fault lasts.
    """
    for p in range(3):
        first = second = 0.0
        for age in range(CYCLE_TICKS):
            a, b = ac[3 + p, (n - age) % _RING], ac[9 + p, (n - age) % _RING]
            first, second = first + a * a, second + b * b
        clean = _clean(ac, n, p)
        passing = min(first, second) if clean else max(first, second)
        if (p == phase and not clean) or passing > CYCLE_TICKS * light_a**2:
            return False
    return True


@kernel_part
def _ground_flag(ac: Floats, n: int, least_square: float, rated_v: float) -> int:
    """Returns GROUND if the fault involves the ground, UNSETTLED if it may, and otherwise 0.

    Both ends must feed the residual current, or both show a residual voltage. A residual that only one end shows comes
    from that end's CT.
    """
    residual, phases, volts = np.zeros(2), np.zeros(2), np.zeros(2)
    total = cosine = sine = 0.0
    for tick in range(n - HALF_TICKS + 1, n + 1):
        now, both = ac[:, tick % _RING], 0.0
        for end in range(2):
            a, b, c = now[6 * end + 3], now[6 * end + 4], now[6 * end + 5]
            both += a + b + c
            residual[end] += (a + b + c) ** 2
            phases[end] += (a * a + b * b + c * c) / 2
            volts[end] += (now[6 * end] + now[6 * end + 1] + now[6 * end + 2]) ** 2
        total, cosine, sine = (
            total + both**2,
            cosine + both * _COS[tick % CYCLE_TICKS],
            sine + both * _SIN[tick % CYCLE_TICKS],
        )
    if total < HALF_TICKS * least_square:
        return 0
    in_phase = total - residual[0] - residual[1] > math.sqrt(residual[0] * residual[1])
    shared = in_phase and (residual - _GROUND_SHARE**2 * phases).min() > total / 1000
    if volts.max() == 0:  # without VTs, an end that feeds the fault alone has to be believed
        shown = phases.min() < _GROUND_SHARE**2 * phases.max()
    else:  # an end without VTs is left out
        shown = (volts.min() or volts.max()) > HALF_TICKS * (3 * _GROUND_VOLTAGE * rated_v) ** 2
    steady = 2 * (cosine**2 + sine**2) / HALF_TICKS > total / 2
    return GROUND if steady and (shared or shown) else UNSETTLED


@kernel_part
def _absorbed(ac: Floats, n: int) -> bool:
    """Whether the residual differential lags the residual voltage, as an earthed winding's does while a pole is open.

    A ground fault's leads it, since the fault is the source of that voltage.
    """
    volts = amps = 0j
    for tick in range(n - HALF_TICKS + 1, n + 1):
        now, turn = ac[:, tick % _RING], complex(_COS[tick % CYCLE_TICKS], -_SIN[tick % CYCLE_TICKS])
        volts += (now[0] + now[1] + now[2] + now[6] + now[7] + now[8]) * turn
        amps += (now[3] + now[4] + now[5] + now[9] + now[10] + now[11]) * turn
    power = volts * amps.conjugate()
    return power.imag > abs(power.real)


@kernel_part
def _voltage_square(ac: Floats, n: int) -> float:
    """Returns the highest mean square of any phase voltage over half a cycle."""
    highest = 0.0
    for row in (0, 1, 2, 6, 7, 8):
        square = 0.0
        for k in range(n - HALF_TICKS + 1, n + 1):
            square += ac[row, k % _RING] ** 2
        highest = max(highest, square)
    return highest / HALF_TICKS


@kernel_part
def _residuals(ac: Floats, n: int) -> tuple[float, float]:
    """Returns the RMS residual of the differential over half a cycle, and the larger of the ends' residual voltages."""
    amps = first = second = 0.0
    for k in range(n - HALF_TICKS + 1, n + 1):
        now = ac[:, k % _RING]
        amps += (now[3] + now[4] + now[5] + now[9] + now[10] + now[11]) ** 2
        first, second = first + (now[0] + now[1] + now[2]) ** 2, second + (now[6] + now[7] + now[8]) ** 2
    return math.sqrt(amps / HALF_TICKS), math.sqrt(max(first, second) / HALF_TICKS)


@kernel("void(f8[:, ::1], f8, f8, f8, f8, f8, f8, f8[:, :, ::1], i8[::1], u2[::1], f8[:, ::1])")
def _evaluate(
    both: Floats,
    least_a: float,
    rated_v: float,
    shunt_a: float,
    taps_a: float,
    taps_siemens: float,
    quiet: float,
    ring: Floats,
    state: Integers,
    flags: FlagWords,
    operate_a: Floats,
) -> None:
    """Runs the element over a block.

    `shunt_a` is the most charging current that may be unexplained at rated voltage. `taps_a` is the most load that the
    taps may draw, and `taps_siemens` their greatest zero-sequence admittance. A through-current marks an external fault
    only while the differential is below the share `quiet` of it.
    """
    raw, ac = ring[0], ring[1]
    operate_squares, restraint_squares, steady = np.zeros(3), np.zeros(3), np.zeros(3, dtype=np.bool_)
    for tick in range(both.shape[1]):
        n, gap = state[_SINCE_GAP], False
        for row in range(12):
            gap |= math.isnan(both[row, tick])
            raw[row, n % _RING] = both[row, tick]
            ac[row, n % _RING] = (both[row, tick] - raw[row, (n - _DC_TICKS) % _RING]) / _DC_GAIN
        state[_SINCE_GAP] = 0 if gap else n + 1
        if state[_SINCE_GAP] < HALF_TICKS + _DC_TICKS:
            flags[tick] = GAP
            continue
        for p in range(3):
            square = through = cosine = sine = 0.0
            for age in range(HALF_TICKS):
                a, b = ac[3 + p, (n - age) % _RING], ac[9 + p, (n - age) % _RING]
                square, through = square + (a + b) ** 2, through + (a - b) ** 2 / 4
                cosine, sine = cosine + (a + b) * _COS[age], sine + (a + b) * _SIN[age]
            operate_squares[p], restraint_squares[p] = square / HALF_TICKS, through / HALF_TICKS
            operate_a[tick, p] = math.sqrt(operate_squares[p])
            steady[p] = 2 * (cosine**2 + sine**2) / HALF_TICKS > square / 2
        largest, least, word = operate_squares.max(), least_a**2, 0
        if largest > least:  # an opened line that rings with its reactors can reach twice its rated voltage
            least = max(least, shunt_a**2 * _voltage_square(ac, n) / rated_v**2)
        ground_least, healthy = max(least, _GROUND_SHARE**2 * largest), least
        if taps_a:
            residual_a, residual_v = _residuals(ac, n)
            faulted = largest > (math.sqrt(least) + taps_a) ** 2 or residual_a**2 > least
            least = healthy = (math.sqrt(least) + taps_a + taps_siemens * residual_v / 3) ** 2
            if faulted:  # The fault's phases are those that stand out from the taps' current.
                least = min(least, max((math.sqrt(largest) + math.sqrt(operate_squares.min())) ** 2 / 4, ground_least))
            if taps_siemens:  # An earthed winding also draws a residual current while a pole is open.
                ground_least = max(ground_least, _HEALTHY_PHASE_SHARE**2 * largest)
        state[_SECURE] = max(state[_SECURE] - 1, 0)
        for p in range(3 if n >= CYCLE_TICKS + _DC_TICKS else 0):
            a, b = _incremental(ac, 3 + p, n), _incremental(ac, 9 + p, n)
            volts = min(abs(_incremental(ac, p, n)), abs(_incremental(ac, 6 + p, n)))
            if max(abs(a), abs(b)) > math.sqrt(2) * least_a or volts > math.sqrt(2) * _VOLTAGE_CHANGE * rated_v:
                word |= DISTURBED
            if abs(a - b) / 2 > max(_HEAVY * least_a, abs(a + b) / quiet) and largest < healthy:
                state[_SECURE] = _SECURE_TICKS
        state[_HEAVIEST_A] = max(state[_HEAVIEST_A], int(math.sqrt(restraint_squares.max()))) if state[_SECURE] else 0
        for p in range(3):
            if operate_squares[p] > max(least, SLOPE**2 * restraint_squares[p], _HEALTHY_PHASE_SHARE**2 * largest):
                if state[_SECURE] and _unsaturated(ac, n, p, state[_HEAVIEST_A] / 2):
                    state[_SECURE] = 0
                if state[_SECURE] and not _both_feed(raw, n, p, least_a):
                    state[_SECURE] = max(state[_SECURE], 2 * CYCLE_TICKS)
                    word |= BLOCKED | _clean(ac, n, p) << (CLEAN_SHIFT + p)
                else:
                    word |= 1 << p if steady[p] else UNSETTLED
        if word & PHASES:
            word |= 0 if taps_a and _absorbed(ac, n) else _ground_flag(ac, n, ground_least, rated_v)
        flags[tick] = word
