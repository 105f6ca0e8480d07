"""The interface between an agent and everything that it reports to.

The agent holds a list of outputs and treats them alike: it tells each of every revision and status, runs each as a
task, and lets each finish before it exits. An output overrides only the methods that it needs.

The `on_...` methods are called in the sampling loop, so they must never block, wait or touch the disk. An output that
has slow work to do puts it in a queue of bounded size, says what happens when that is full, and empties it in `run`.
"""

import asyncio
import socket
from collections.abc import AsyncIterator, Mapping
from typing import NamedTuple

from edge_agent.event import Event
from edge_agent.protocol.scada import Connection
from edge_agent.protocol.status import Status
from hw_drivers.source import SampleBlock, Stamp

_START_S = 60
_SILENT_S = 5


class SerialisedStatus(NamedTuple):
    """A line's status together with its JSON, which is made once for all who need it."""

    status: Status
    payload: bytes


class Output:
    def on_event(self, event: Event) -> None:
        """Receives each revision of each event. A final revision comes only after the attempt to save it."""

    def on_saved(self) -> None:
        """Hears that new revisions may be in the archive, for an output that reads its backlog from there."""

    def on_status(self, status: SerialisedStatus) -> None:
        """Receives each line's status, up to four times a second, once the archive is open."""

    def on_block(self, block: SampleBlock, stamp: Stamp, *, locked: bool) -> None:
        """Receives each block of live samples after the lines have had it, and whether the clock was locked."""

    def connections(self) -> Mapping[str, Connection]:
        """Returns the state of each SCADA listener that this output has, by name, for the status."""
        return {}

    async def run(self) -> None:
        """Does the output's work, from when the archive is open until it is cancelled. An error stops the agent."""

    async def drain(self) -> None:
        """Returns when nothing is left to send. `run` is still running, and the agent waits only a few seconds."""


async def reports_of(process: socket.socket, most_bytes: int) -> AsyncIterator[bytes | None]:
    """Yields each report that an output's server process sends, and None whenever one is overdue."""
    patience_s = _START_S
    while True:
        try:
            async with asyncio.timeout(patience_s):
                report, patience_s = await asyncio.get_running_loop().sock_recv(process, most_bytes), _SILENT_S
        except TimeoutError:
            report = None
        yield report
