"""Passes each revision, and each line's health, to the process that runs the agent's SCADA servers."""

import contextlib
import socket
import time
from collections.abc import Mapping

from edge_agent.event import Event
from edge_agent.live.outputs.output import Output, SerialisedStatus, reports_of
from edge_agent.protocol.scada import Connection
from edge_agent.scada.conditions import condition_of
from edge_agent.scada.process import CONDITION, CONNECTIONS, MESSAGE_BYTES
from edge_agent.scada.values import Condition
from edge_agent.settings.scada import Scada
from hw_drivers.utc import NS_PER_S

_UNUSED = {"ends", "records", "reported", "published"}


class ScadaOutput(Output):
    """The socket's buffer is the queue. When it is full a message is dropped, and that process finds the revision in
    the archive instead."""

    def __init__(self, settings: Scada, servers: socket.socket) -> None:
        self._settings, self._servers = settings, servers
        self._sent: dict[str, Condition] = {}
        self._connections: Mapping[str, Connection] = {}

    def on_event(self, event: Event) -> None:
        self._send(event.model_dump_json(exclude=_UNUSED).encode())

    def on_status(self, status: SerialisedStatus) -> None:
        condition = condition_of([status.status], time.time_ns())
        this_second = condition._replace(time_ns=condition.time_ns // NS_PER_S)
        if self._sent.get(condition.line) != this_second:  # An unchanged condition is repeated once a second.
            self._sent[condition.line] = this_second
            self._send(CONDITION.dump_json(condition))

    def connections(self) -> Mapping[str, Connection]:
        return self._connections

    async def run(self) -> None:
        stopped = {listener.name: Connection() for listener in self._settings.listeners}
        async for report in reports_of(self._servers, MESSAGE_BYTES):
            self._connections = CONNECTIONS.validate_json(report) if report else stopped

    def _send(self, message: bytes) -> None:
        with contextlib.suppress(OSError):
            self._servers.send(message)
