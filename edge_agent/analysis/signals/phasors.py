"""Estimates RMS phasors and their sequence components.

There are two estimators. `tick_phasors` is a one-cycle Fourier filter on ticks (resampled values, 20 a cycle), and is
what the analysis of a known line uses. `fit_cycles` fits one-cycle frames by least squares along a whole record at its
own rate. It needs no line settings, and also tells how far each frame is from a sinusoid.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from edge_agent.analysis.signals.ticks import CYCLE_TICKS
from hw_drivers.arrays import Complexes, Floats

_A = np.exp(2j * math.pi / 3)
TO_SEQUENCES = np.array([[1, 1, 1], [1, _A, _A**2], [1, _A**2, _A]]) / 3
"""The matrix from phases A, B, C to zero, positive and negative sequence. On an ACB system the last two swap."""
CYCLE_DFT = np.exp(-1j * math.tau * np.arange(CYCLE_TICKS) / CYCLE_TICKS) * math.sqrt(2) / CYCLE_TICKS
"""Its product with one cycle of ticks is their RMS phasor. Unlike `tick_phasors`, it lets a decaying offset through."""
PHASOR_TICKS = CYCLE_TICKS + 1
_TURNS = np.exp(-1j * math.tau * np.arange(PHASOR_TICKS) / CYCLE_TICKS)
_FILTER = np.diff(np.concatenate([[0], _TURNS[:-1], [0]])) * math.sqrt(2) / CYCLE_TICKS / (1 - _TURNS[1].conjugate())
FRAMES_PER_CYCLE = 4
FEWEST_SAMPLES_PER_CYCLE = 4
_FEWEST_FOR_RAMP = 10
_FULL_SIZE = 0.95
_FREQUENCY_FRAMES = 10 * FRAMES_PER_CYCLE


@dataclass(frozen=True, slots=True, eq=False)
class Cycles:
    """Phasors along a record, as arrays of channels by frames, with NaN at a gap.

    Each frame is one cycle long, and starts a quarter cycle after the one before.
    """

    phasors: Complexes
    """RMS phasors, against a reference that rotates at rated frequency from the first sample."""
    misfit: Floats
    """The RMS of the fit's residual: noise, harmonics and transients."""

    def drift_rad(self) -> float:
        """Returns how far steady phasors rotate in one frame because the frequency is not the rated one.

        It is measured on the first frames, and the cleanest of them count most.
        """
        size, misfit = np.abs(self.phasors).max(axis=0), self.misfit.max(axis=0)
        live = np.flatnonzero((size[1:] > 2 * misfit[1:]) & (size[:-1] > 2 * misfit[:-1]))[:_FREQUENCY_FRAMES]
        turns = np.angle((self.phasors[:, live + 1] * self.phasors[:, live].conj()).sum(axis=0))
        distortion = np.maximum(misfit[live], misfit[live + 1]) / size[live] + 1e-3
        return float(np.average(turns, weights=distortion**-4.0)) if len(live) else 0.0


def tick_phasors(values: Floats) -> Complexes:
    """Returns the phasor of each row's last cycle, with its angle referred to that cycle's first tick.

    The values are differenced first, so that a DC offset drops out.
    """
    return np.asarray(values[:, -PHASOR_TICKS:] @ _FILTER)


def is_balanced(phases: Complexes) -> bool:
    """Whether only one sequence of three phasors reaches a quarter of the largest phase, in either rotation."""
    return bool(np.sort(np.abs(TO_SEQUENCES @ phases))[1] < np.abs(phases).max() / 4)


def last_at_full_size(sizes: Floats) -> int:
    """Returns the index of the last of a fault's cycles that is about as large as any.

    In a steady fault that is the cycle with the least transient. In one that grows or fades it is the peak.
    """
    return int(np.flatnonzero(sizes >= _FULL_SIZE * sizes.max())[-1])


def unbalance(phases: Complexes, rotation: int) -> float:
    """Returns the larger of the two sequences that a healthy system lacks. `rotation` indexes the one that it has."""
    return float(np.delete(np.abs(TO_SEQUENCES @ phases), rotation).max())


def rotation_of(phases: Complexes) -> int:
    """Returns 1 for ABC rotation and 2 for ACB, which is the index of the sequence that carries the load."""
    return 1 + int(np.argmax(np.abs(TO_SEQUENCES[1:] @ phases)))


def in_sequences(currents_a: Complexes, voltages_v: Complexes | None) -> tuple[Complexes, Complexes | None]:
    """Turns one end's phasors, as phases by times, into positive, negative and zero sequence, referred to phase A.

    The positive sequence is the rotation that prevails over all the times, so an ACB system reads as its relays do.
    """
    for phases in (each for each in (voltages_v, currents_a) if each is not None):
        abc, acb = np.nansum(np.abs(TO_SEQUENCES[1:] @ phases), axis=1)
        if max(abc, acb) > 2 * min(abc, acb):
            break
    matrix = TO_SEQUENCES[[2, 1, 0] if acb > 2 * abc else [1, 2, 0]]
    return matrix @ currents_a, None if voltages_v is None else matrix @ voltages_v


def fit_cycles(values: Floats, samples_per_cycle: float, *, decaying: bool) -> Cycles:
    """Fits the fundamental and an offset to each frame; with `decaying`, also the offset's slope, as currents need."""
    length = round(samples_per_cycle)
    if length < FEWEST_SAMPLES_PER_CYCLE or length > values.shape[1]:
        return Cycles(np.zeros((len(values), 0), complex), np.zeros((len(values), 0)))
    starts = np.rint(np.arange(0, values.shape[1] - length + 0.25, samples_per_cycle / FRAMES_PER_CYCLE)).astype(int)
    angle = 2 * np.pi * np.arange(length) / samples_per_cycle
    shapes = [np.cos(angle), -np.sin(angle), np.ones(length)] + [angle] * (decaying and length >= _FEWEST_FOR_RAMP)
    basis = np.stack(shapes)
    frames = sliding_window_view(values, length, axis=1)[:, starts]
    sums = frames @ basis.T
    fit = sums @ np.linalg.inv(basis @ basis.T)
    unexplained = np.maximum(np.vecdot(frames, frames) - np.vecdot(fit, sums), 0)
    phasors = (fit[..., 0] + 1j * fit[..., 1]) * np.exp(-2j * np.pi * starts / samples_per_cycle) / np.sqrt(2)
    return Cycles(phasors, np.sqrt(unexplained / length))
