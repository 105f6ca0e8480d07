"""Lists, loads and ticks off what the archive holds that the control centre has not yet stored."""

import time
from collections.abc import Collection, Sequence
from typing import NamedTuple

from sqlalchemy import ColumnElement, Integer, Select, exists, func, literal, literal_column, select

from edge_agent.archive.originals import originals_of
from edge_agent.archive.schema import delivered, originals, records, revisions, upsert
from edge_agent.archive.store import Archive
from edge_agent.protocol.packed_record import pack
from edge_agent.protocol.peer import MAX_RECORD_BYTES
from edge_agent.protocol.uplink import MAX_ORIGINALS_BYTES, pack_event, pack_originals
from hw_drivers.comtrade import read_record
from hw_drivers.utc import NS_PER_S

_BATCH = 16
_CUT_SHORT_NS = 600 * NS_PER_S
"""A record that is still partial after this long was cut short by a crash, and is all that there will be."""
ORIGINALS = -1


class Item(NamedTuple):
    line: str
    name: str
    """An event's id or a record's name. For originals, a slash and their version follow the record's name."""
    revision: int
    """This is 0 for a record, and `ORIGINALS` for its originals."""


class TooLarge(Exception):
    """These originals can never be sent."""


class Backlog:
    """Its methods block, so they are run in a thread."""

    def __init__(self, archive: Archive, station: str, centre: str) -> None:
        self._archive, self._station, self._centre = archive, station, centre

    def mark(self) -> tuple[int | None, ...]:
        """Returns a value that changes whenever something is archived. It costs far less than `waiting`."""
        with self._archive.engine.connect() as connection:
            last = select(func.max(literal_column("rowid", Integer)))
            return tuple(connection.scalar(last.select_from(table)) for table in (revisions, records, originals))

    def waiting(self, lines: Sequence[str], deferred: Collection[Item], *, with_originals: bool = True) -> list[Item]:
        """Returns the next few items: revisions, then records, then originals, and of each the newest first."""
        whole = ~records.c.partial | (records.c.stored_ns < time.time_ns() - _CUT_SHORT_NS)
        queries = [
            self._undelivered(revisions.c.event_id, revisions.c.revision, lines).order_by(
                revisions.c.inception_ns.desc()
            ),
            self._undelivered(records.c.name, literal(0), lines).where(whole).order_by(records.c.start_ns.desc()),
        ]
        if with_originals:
            queries.append(self._undelivered_originals(lines))
        with self._archive.engine.connect() as connection:
            rows = [row for query in queries for row in connection.execute(query.limit(_BATCH + len(deferred)))]
        return [item for row in rows if (item := Item(*row)) not in deferred][:_BATCH]

    def _undelivered(
        self, name: ColumnElement[str], revision: ColumnElement[int], lines: Sequence[str]
    ) -> Select[str, str, int]:
        own = name.table.c
        stored = self._stored(own.line, name, revision)
        return select(own.line, name, revision).where(own.station == self._station, own.line.in_(lines), ~stored)

    def _undelivered_originals(self, lines: Sequence[str]) -> Select[str, str, int]:
        """The centre keeps originals beside their record, so they wait until it has that."""
        own, name, revision = records.c, records.c.name + "/" + originals.c.version, literal(ORIGINALS)
        query = select(own.line, name, revision).join_from(records, originals, originals.c.record == own.path)
        query = query.where(own.station == self._station, own.line.in_(lines), ~self._stored(own.line, name, revision))
        return query.where(self._stored(own.line, own.name, 0)).distinct().order_by(own.start_ns.desc())

    def _stored(self, *key: object) -> ColumnElement[bool]:
        return exists().where(*(column == part for column, part in zip(delivered.c, (self._centre, *key), strict=True)))

    def load(self, item: Item) -> bytes:
        """Returns the item packed for sending. Raises ValueError or OSError if it is gone or cannot be read."""
        if item.revision == ORIGINALS:
            return self._load_originals(item)
        query = select(records.c.path).filter_by(name=item.name)
        if item.revision:
            query = select(revisions.c.body).filter_by(event_id=item.name, revision=item.revision)
        with self._archive.engine.connect() as connection:
            text = connection.scalar(query.filter_by(line=item.line, station=self._station))
        if text is None:
            raise ValueError("it is no longer in the archive")
        return pack_event(text) if item.revision else pack(read_record(self._archive.folder / text))

    def _load_originals(self, item: Item) -> bytes:
        name, _, version = item.name.rpartition("/")
        query = select(records.c.path).filter_by(line=item.line, station=self._station, name=name)
        with self._archive.engine.connect() as connection:
            files = [each for each in originals_of(connection, connection.scalars(query)) if each.version == version]
        if not files:
            raise ValueError("it is no longer in the archive")
        if sum(each.size_bytes for each in files) <= MAX_ORIGINALS_BYTES:
            packed = pack_originals({each.name: (self._archive.folder / each.path).read_bytes() for each in files})
            if len(packed) <= MAX_RECORD_BYTES:
                return packed
        raise TooLarge

    def finish(self, item: Item) -> None:
        with self._archive.engine.begin() as connection:
            row = {"centre": self._centre, **item._asdict()}
            connection.execute(upsert(connection, delivered).values(row).on_conflict_do_nothing())
