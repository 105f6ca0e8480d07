"""Sends an agent's revisions and records, and the originals of imported records, to the control centre.

The archive is this output's queue. `Backlog` lists what the centre has not yet stored, and `Uplink` sends one item at a
time until the centre's receipt says that it is stored. It has its own connection to the broker, and reads the database
in a thread, so that it never delays sampling.
"""

import asyncio
import contextlib
import logging
import secrets
import time
from collections.abc import Sequence

from pydantic import ValidationError
from sqlalchemy.exc import SQLAlchemyError

from edge_agent.archive.store import Archive
from edge_agent.live.outputs.backlog import ORIGINALS, Backlog, Item, TooLarge
from edge_agent.live.outputs.output import Output
from edge_agent.mqtt.session import Link
from edge_agent.protocol.peer import MAX_PART_BYTES
from edge_agent.protocol.topics import topic
from edge_agent.protocol.uplink import Label, Receipt, Sending, digest
from edge_agent.settings.station import Station
from hw_drivers.errors import InputError
from hw_drivers.utc import NS_PER_S
from hw_drivers.wording import reason

_log = logging.getLogger(__name__)
_POLL_S = 0.5
_AGAIN_NS = 600 * NS_PER_S
"""An item that was refused or unreadable is tried again this often."""
_PART_BYTES = {"stream": MAX_PART_BYTES, "triggered": 1024}


class _OldCentre(Exception):
    """The centre is of a release that takes no originals."""


class Uplink(Output):
    def __init__(self, station: Station, lines: Sequence[str]) -> None:
        assert station.centre
        self._station, self._lines = station, lines
        self._archive = Archive(station.archive.folder)
        self._backlog = Backlog(self._archive, station.station, station.centre.name)
        heard = [topic(line, station.centre.name, "receipt") for line in lines]
        self._link = Link(station.mqtt, f"faultspan-uplink-{secrets.token_hex(4)}", heard, self._hear)
        self._receipts: asyncio.Queue[Receipt] = asyncio.Queue(64)  # full: dropped, as the broker might have
        self._deferred: set[Item] = set()
        self._takes_originals = True
        """False once the centre has shown that it takes none. It is asked again later, in case it is upgraded."""
        self._told_of_old_centre = False

    async def run(self) -> None:
        with contextlib.closing(self._archive):
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._link.run(), name="uplink-link")
                while True:
                    try:
                        await self._work(time.monotonic_ns() + _AGAIN_NS)
                    except Exception as error:  # recording must go on whatever happens to the uplink
                        cause = reason(getattr(error, "orig", None) or error)
                        _log.error("the uplink failed: %s", cause, exc_info=not isinstance(error, SQLAlchemyError))
                        await asyncio.sleep(60)

    async def _work(self, until_ns: int) -> None:
        self._deferred.clear()
        self._takes_originals, finished = True, None
        while time.monotonic_ns() < until_ns:
            if not self._link.subscribed or (mark := await asyncio.to_thread(self._backlog.mark)) == finished:
                await asyncio.sleep(_POLL_S)
                continue
            items = await asyncio.to_thread(
                self._backlog.waiting, self._lines, self._deferred, with_originals=self._takes_originals
            )
            finished = None if items else mark
            for item in items:
                if not await self._deliver(item, mark) or await asyncio.to_thread(self._backlog.mark) != mark:
                    break  # something newer goes first

    async def _deliver(self, item: Item, mark: tuple[int | None, ...]) -> bool:
        """Returns False if the list of waiting items must be made again."""
        are_originals = item.revision == ORIGINALS
        try:
            data = await asyncio.to_thread(self._backlog.load, item)
            label = Label(
                kind="revision" if item.revision > 0 else "record",
                name=item.name.rpartition("/")[0] if are_originals else item.name,
                originals=are_originals,
                digest=digest(data),
                size=len(data),
                part_bytes=_PART_BYTES[self._station.mqtt.link],
            )
            if not await self._send(item.line, Sending(label, data), mark):
                return False
        except _OldCentre:
            if not self._told_of_old_centre:
                _log.warning("the centre's release takes no original files, so they stay here until it is upgraded")
            self._takes_originals, self._told_of_old_centre = False, True
            return False
        except TooLarge:
            _log.warning("%s: the originals of %s are too large for the uplink, and stay here", item.line, item.name)
        except (InputError, ValueError, OSError) as error:
            if len(self._deferred).bit_count() <= 1:  # logged ever more rarely
                _log.warning("%s: %s waits to be sent to the centre: %s", item.line, item.name, reason(error))
            self._deferred.add(item)
            return True
        await asyncio.to_thread(self._backlog.finish, item)
        return True

    async def _send(self, line: str, sending: Sending, mark: tuple[int | None, ...]) -> bool:
        """Returns True once the centre has stored the item. Raises ValueError if the centre refuses it.

        Originals can take many minutes. They give way to anything that is archived meanwhile, and return False.
        """
        while not self._receipts.empty():  # Those of an earlier try say nothing of this one.
            self._receipts.get_nowait()
        look_s = time.monotonic() + _POLL_S
        while True:
            if sending.label.originals and time.monotonic() > look_s:
                if await asyncio.to_thread(self._backlog.mark) != mark:
                    return False
                look_s = time.monotonic() + _POLL_S
            for part in sending.due(time.monotonic_ns()):
                self._link.send(topic(line, self._station.station, "uplink"), part)
            try:
                async with asyncio.timeout((sending.deadline_ns - time.monotonic_ns()) / NS_PER_S):
                    receipt = await self._receipts.get()
            except TimeoutError:
                continue
            if receipt.digest != sending.label.digest:
                continue
            if receipt.originals != sending.label.originals:
                raise _OldCentre
            if receipt.state == "stored":
                return True
            if receipt.state == "refused":
                raise ValueError(f"the centre refused it: {' '.join(receipt.reason.split())}")
            sending.on_held(receipt.number)

    def _hear(self, _topic: str, payload: bytes) -> None:
        with contextlib.suppress(ValidationError, asyncio.QueueFull):
            if (receipt := Receipt.model_validate_json(payload)).station == self._station.station:
                self._receipts.put_nowait(receipt)
