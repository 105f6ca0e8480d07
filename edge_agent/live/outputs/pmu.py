"""Passes each block's primary values, and the state of the clock, to the process that serves synchrophasors.

Blocks are held until one completes a reporting instant. No frame is later for that, and waking the other process costs
more than its work.
"""

import contextlib
import math
import socket
from collections.abc import Mapping, Sequence

import numpy as np

from edge_agent.analysis.signals.channel_map import PhaseMap
from edge_agent.live.machine.ring_buffer import joined
from edge_agent.live.outputs.output import Output, SerialisedStatus, reports_of
from edge_agent.protocol.scada import Connection
from edge_agent.scada.pmu.estimator import wait_ns
from edge_agent.scada.pmu.process import Setup
from edge_agent.scada.pmu.samples import Clock, Samples
from edge_agent.settings.end import End
from edge_agent.settings.station import Terminal
from hw_drivers.errors import InputError
from hw_drivers.record import CLOCK_FAILED_NS
from hw_drivers.source import SampleBlock, Stamp, StreamFormat
from hw_drivers.utc import NS_PER_S, NS_PER_US

_LOCKED_NS = 26 * NS_PER_US
"""A larger error alone makes a total vector error of 1 % at 60 Hz, so the clock then does not count as locked."""
_STRAY_NS = NS_PER_US // 2
"""Blocks are joined only while their stamps are this near to the first one's count."""


class PmuOutput(Output):
    """The socket's buffer is the queue. When it is full a block is dropped, which the PMU reports as a gap."""

    def __init__(self, setup: Setup, terminals: Sequence[Terminal], pmu: socket.socket) -> None:
        self._name, self._pmu = setup.settings.name, pmu
        self._rate_hz, self._wait_ns = setup.rate_hz, wait_ns(setup.feeders) + 2 * _STRAY_NS
        self._held: list[tuple[SampleBlock, Stamp]] = []
        self._clock, self._instant = Clock(0, 0), 0
        self._ends = [each.line.ends[each.index] for each in terminals]
        self._channels: _Channels | None = None
        self._locked_ns = -math.inf
        self._disputed = False
        self._connections: Mapping[str, Connection] = {}

    def on_block(self, block: SampleBlock, stamp: Stamp, *, locked: bool) -> None:
        if not block.samples:
            return
        if self._held and not self._joins(block, stamp):
            self._send()
        error_ns = CLOCK_FAILED_NS if stamp.unstated or self._disputed else stamp.error_ns
        if locked and error_ns <= _LOCKED_NS:
            self._locked_ns, unlocked_s = block.received_ns, 0.0
        else:
            unlocked_s = max(block.received_ns - self._locked_ns, 1) / NS_PER_S
        self._held.append((block, stamp))
        self._clock = Clock(max(self._clock.error_ns, error_ns), max(self._clock.unlocked_s, unlocked_s))
        last_ns = stamp.start_ns + round((block.samples - 1) * stamp.period_ns)
        if (instant := (last_ns - self._wait_ns) * self._rate_hz // NS_PER_S) != self._instant:
            self._instant = instant
            self._send()

    def _joins(self, block: SampleBlock, stamp: Stamp) -> bool:
        (first, began), last = self._held[0], self._held[-1][0]
        stray_ns = stamp.start_ns - began.start_ns - (block.first_index - first.first_index) * began.period_ns
        follows = block.first_index == last.first_index + last.samples and abs(stray_ns) <= _STRAY_NS
        return follows and (block.format is last.format or block.format == last.format)

    def _send(self) -> None:
        block, stamp = joined(self._held)
        if not self._channels or (block.format is not self._channels.format and block.format != self._channels.format):
            self._channels = _Channels(self._ends, block.format)
        samples = self._channels.samples(block, stamp, self._clock)
        self._held, self._clock = [], Clock(0, 0)
        with contextlib.suppress(OSError):
            for message in samples.messages():
                self._pmu.send(message)

    def on_status(self, status: SerialisedStatus) -> None:
        self._disputed = "clock_disagrees" in status.status.alarms

    def connections(self) -> Mapping[str, Connection]:
        return self._connections

    async def run(self) -> None:
        async for report in reports_of(self._pmu, 1):
            self._connections = {self._name: Connection(running=True, clients=report[0]) if report else Connection()}


class _Channels:
    """Where each line's values are in the blocks of one format."""

    def __init__(self, ends: Sequence[End], format: StreamFormat) -> None:
        self.format, self._maps = format, {}
        self._uses = np.zeros((len(ends), len(format.analog)), np.bool_)
        for line, end in enumerate(ends):
            with contextlib.suppress(InputError):  # The line's own machine reports that. Here its values are absent.
                self._maps[line] = PhaseMap(end, format)
                self._uses[line, self._maps[line].channels] = True
        limits = [each.limits or (-math.inf, math.inf) for each in format.analog]
        self._lowest, self._highest = np.array(limits).T[..., None]
        self._within = max(low for low, _ in limits), min(high for _, high in limits)
        """No channel clips between these counts."""

    def samples(self, block: SampleBlock, stamp: Stamp, clock: Clock) -> Samples:
        values = np.full((len(self._uses), 6, block.samples), np.nan, np.float32)
        clipped = np.zeros((len(self._uses), block.samples), np.bool_)
        if len(block.counts) >= len(self._lowest):
            for line, phases in self._maps.items():
                voltages, values[line, 3:] = phases.values(block)
                if voltages is not None:
                    values[line, :3] = voltages
            counts = block.counts[: len(self._lowest)]
            if int(counts.min()) <= self._within[0] or int(counts.max()) >= self._within[1]:
                at_limit = (counts <= self._lowest) | (counts >= self._highest)
                if block.missing is not None:
                    at_limit &= ~block.missing[: len(counts)]
                clipped = self._uses @ at_limit
        return Samples(block.first_index, stamp.start_ns, stamp.period_ns, clock, values, clipped)
