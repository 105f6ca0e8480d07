"""The typical impedance that `faultspan init` guesses for a line, and the notice that a distance rests on it."""

import cmath
import math

from edge_agent.event import Event
from edge_agent.settings.line import Line

BUNDLED_KV = 300


def typical_ohm_per_km(voltage_kv: float, frequency_hz: float) -> complex:
    """An overhead line's positive-sequence impedance: about 1.28 mH/km for single conductors, and 0.92 for bundles."""
    resistance_ohm, inductance_h = (0.025, 0.92e-3) if voltage_kv >= BUNDLED_KV else (0.08, 1.28e-3)
    return complex(resistance_ohm, round(math.tau * frequency_hz * inductance_h, 3))


def guessed_impedance(line: Line) -> str | None:
    """Says so if a line file still has the typical impedance that `faultspan init` put in for want of the real one.

    The values tell, and not the draft's comment, so this also holds for older drafts and ends once X1 is corrected.
    """
    typical, given = typical_ohm_per_km(line.voltage_kv, line.frequency_hz), line.impedance
    if not (given and cmath.isclose(complex(given.r1_ohm, given.x1_ohm), typical * line.length_km, rel_tol=1e-6)):
        return None
    return (
        f"X1 is {typical.imag:.2f} Ω/km, the value for a typical overhead line that `faultspan init` guesses. The "
        "distance is only as good as that, and far off on a cable, so put the real Z1 in the line file."
    )


def with_guessed_impedance(line: Line, event: Event) -> Event:
    """Adds that to the assumptions of an event that has a distance."""
    guessed = event.distance_km is not None and guessed_impedance(line)
    return event.model_copy(update={"assumed": (guessed, *event.assumed)}) if guessed else event
