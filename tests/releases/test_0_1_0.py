"""What release 0.1.0 stored and said still opens whole. Neither its files nor these values ever change."""

import hashlib
import io
import json
import shutil
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path

import httpx
import numpy as np
import pytest

from edge_agent import Event, analyze_records, load_line
from edge_agent.analysis.alignment.calibration import Calibration
from edge_agent.analysis.classifier.cross_check import concluded_patterns
from edge_agent.analysis.classifier.network import classifiers
from edge_agent.analysis.elements.end_signals import EndSignals
from edge_agent.analysis.signals.channel_map import window_from_records
from edge_agent.archive.calibration import recall
from edge_agent.archive.checkpoints import fetch_unacknowledged, read_checkpoints
from edge_agent.archive.recovery import recover
from edge_agent.archive.store import DATABASE, Archive
from edge_agent.centre.notifications import sender
from edge_agent.centre.notifications.sender import Sender
from edge_agent.centre.service import Service
from edge_agent.centre.store import Store
from edge_agent.event import read_event
from edge_agent.line_files import load_terminals
from edge_agent.live.machine.actions import Resume
from edge_agent.live.machine.checkpoint import Checkpoint
from edge_agent.live.outputs.backlog import Backlog
from edge_agent.live.worker.jobs import perform
from edge_agent.protocol import peer, uplink
from edge_agent.protocol.packed_record import unpack
from edge_agent.protocol.peer import decode
from edge_agent.protocol.status import Alive, Status, line_digest
from edge_agent.settings.centre import Centre
from edge_agent.settings.parsing.load import load
from edge_agent.settings.plan import Plan
from edge_agent.settings.station import Station
from hw_drivers import read_record
from hw_drivers.adc.framed import Decoder
from hw_drivers.utc import NS_PER_MS, NS_PER_S, from_iso
from tests.web.backends import served

RELEASE = Path(__file__).with_name("0.1.0")
NAME = "Alder-Birch 230 kV"
ID, PEERS_ID = "20260101T000000.150000Z-ALDER", "20260101T000000.150000Z-BIRCH"
T0 = from_iso("2026-01-01T00:00:00Z")
CHANNELS = ["VA", "VB", "VC", "IA", "IB", "IC"]


@pytest.fixture
def copy(tmp_path):
    """Opening a database may upgrade it."""
    return shutil.copytree(RELEASE, tmp_path / "copy")


@pytest.fixture(scope="module")
def line():
    return load_line(RELEASE / "settings/line.toml")


@pytest.fixture(scope="module")
def records():
    return [read_record(path) for path in sorted(RELEASE.glob("agent/*/*/*.cfg"))]


def message(name):
    return (RELEASE / "messages" / name).read_bytes()


def holds(now, then):
    """Whether JSON still has every value that it had. It may have gained keys."""
    if isinstance(then, dict):
        return all(key in now and holds(now[key], value) for key, value in then.items())
    if isinstance(then, list):
        return len(now) == len(then) and all(map(holds, now, then))
    return now == then


def digest(channels, samples=slice(None)):
    return hashlib.sha256(np.array([c.counts[samples] for c in channels], "<i4").tobytes()).hexdigest()[:16]


def stored_revisions(folder):
    with closing(sqlite3.connect(f"{(RELEASE / folder / DATABASE).as_uri()}?immutable=1", uri=True)) as connection:
        rows = connection.execute("SELECT station, event_id, revision, body FROM revisions")
        return {row[:3]: json.loads(row[3]) for row in rows}


@pytest.mark.parametrize(("folder", "count"), [("agent", 3), ("centre", 7)])
def test_every_stored_revision_keeps_every_value(copy, folder, count):
    with closing(Archive(copy / folder)) as archive:
        now = {(e.station, e.id, e.revision): e.model_dump(mode="json") for e in archive.revisions(NAME)}
    assert len(now) == count
    assert holds(now, stored_revisions(folder))


def test_an_agent_carries_on_from_its_archive(copy):
    station = load(Station, copy / "settings/station.toml")
    (terminal,) = load_terminals(station)
    with closing(Archive(station.archive.folder)) as archive:
        recover(archive)
        ((open_event, settled),) = perform(Resume(terminal), archive).events
        assert [event.revision for event in fetch_unacknowledged(archive, ())] == [1, 2, 3]
        assert Backlog(archive, "ALDER", "centre").waiting([NAME], ()) == []
    assert (settled, open_event.identity(terminal), open_event.revision, open_event.latest.distance_km) == (
        True,
        (ID, (PEERS_ID,)),
        3,
        70.9998,
    )
    both = *open_event.local_records, *open_event.remote_records.values()
    assert [(each.state, read_record(each.path).station) for each in both] == [("saved", "ALDER"), ("saved", "BIRCH")]


def test_a_checkpoint_is_written_with_the_names_that_it_was_read_with(copy):
    with closing(Archive(copy / "agent")) as archive, archive.engine.connect() as connection:
        (body,) = read_checkpoints(connection, NAME, "ALDER")
    assert holds(json.loads(Checkpoint.model_validate_json(body).to_json()), json.loads(body))


def test_an_agent_keeps_its_calibration_as_do_its_records(copy, line, records):
    with closing(Archive(copy / "agent")) as archive:
        texts = recall(line, line.ends[0].station, True, archive), records[0].notes["calibration"]
    for text in texts:
        ((count, state),) = Calibration.parse(text).averages
        assert (count, state[0, 0], state[1, 5]) == (1, 132772.913, 157.018 - 284.838j)


def test_an_archive_is_rebuilt_from_its_records_alone(copy):
    (copy / "agent" / DATABASE).unlink()
    with closing(Archive(copy / "agent")) as archive:
        recover(archive)
        assert Backlog(archive, "BIRCH", "centre").waiting([NAME], ()) == [(NAME, PEERS_ID, 0)]


def test_a_centre_serves_all_that_it_held(copy):
    with (
        closing(Store(load(Centre, copy / "settings/centre.toml"))) as store,
        served(Service(store).backend()) as address,
        httpx.Client(base_url=address, timeout=120) as client,
    ):
        by_old_id = {"line": NAME, "id": PEERS_ID}
        story, (incident,) = client.get("api/event", params=by_old_id).json(), client.get("api/incidents").json()
        files = zipfile.ZipFile(io.BytesIO(client.get("api/event/records.zip", params=by_old_id).content))
        heard = client.get("api/lines").json()[0]["ends"][0]["heard"]
    assert holds(story["told"]["event"], stored_revisions("centre")["(centre)", ID, 1])
    assert (
        story["checked"]["found"].items() >= {"distance_km": 71.1, "cause": "Lightning", "entered_by": "crew"}.items()
    )
    assert holds(
        incident, {"id": "1", "priority": "low", "members": [{"line": NAME, "event_id": ID, "role": "faulted"}]}
    )
    assert story["incident"] == incident
    assert {name: files.read(name) for name in files.namelist()} == {
        path.name: path.read_bytes() for path in RELEASE.glob("centre/*/*/*")
    }
    assert holds(heard["status"], json.loads(message("status.json")))


def test_a_centre_sends_the_report_that_was_still_unsent(copy, monkeypatch):
    sent = []
    monkeypatch.setattr(
        sender, "send", lambda _smtp, recipient, notification: sent.append((recipient.email, notification))
    )
    with closing(Store(load(Centre, copy / "settings/centre.toml"))) as store:
        for recipient in store.settings.notify * 2:
            Sender(store, recipient).send_next(T0 + 3600 * NS_PER_S)
    assert [(to, notification.kind, notification.incident.id) for to, notification in sent] == [
        ("control-room@example.org", "dispatcher", "1")
    ]


def test_the_records_hold_their_samples_and_locate_their_fault(line, records):
    expected = ("ALDER", "314c14ef1f2f6571", 91), ("BIRCH", "88c5a66ffb30826d", 93)
    for record, (station, counts, tripped) in zip(records, expected, strict=True):
        assert (record.station, record.rate_hz, record.samples, record.time_error_ns) == (station, 3000, 1098, 0)
        assert (record.start_ns, record.trigger_ns) == (T0 + 50 * NS_PER_MS, T0 + 150 * NS_PER_MS)
        assert ([c.name for c in record.analog], digest(record.analog), record.warnings) == (CHANNELS, counts, ())
        assert [c.scale for c in record.analog] == [14.327998719243217] * 3 + [1.5259254737998595] * 3
        assert [(c.name, int(c.states.sum())) for c in record.digital] == [("TRIP", tripped), ("52A", 445)]
        assert (record.notes["event_id"], record.notes["test"]) == (ID, "true")
    event = analyze_records(line, *records)
    assert (event.fault_type, event.patrol.nearest_tower) == ("BCG", "T205")
    assert event.distance_km == pytest.approx(71, abs=0.1)


def test_the_classifier_still_knows_a_fault(line, records):
    view = EndSignals.of(line, 1, window_from_records(line, line.ends[1], records[1:]))
    opinion = classifiers(line.classifier)[1].opinion(concluded_patterns(line, view, T0 + 150 * NS_PER_MS, ()))
    assert (opinion.zone, opinion.fault_type) == (1, "BCG")


def test_the_line_files_mean_what_they_meant(line):
    assert (line.impedance.x1_ohm, line.protection.breaker_ms, len(line.towers), len(line.rules)) == (49.5, 60, 5, 1)
    assert line_digest(line) == "3e132f75ffcc", "or two releases would take one line file for two"
    bay = load_line(RELEASE / "settings/bay.toml")
    overhead, cable = bay.sections
    assert (bay.length_km, bay.distance_unit, cable.kind) == (pytest.approx(40.2336), "mi", "cable")
    assert (overhead.r1_ohm, overhead.x1_ohm, cable.b1_us) == pytest.approx((2.7784, 15.7569, 571.317), rel=1e-4)
    assert line_digest(bay) == "8a395d99557a"


def test_the_station_centre_and_plan_files_mean_what_they_meant():
    folder = RELEASE / "settings"
    station = load(Station, folder / "station.toml")
    assert (station.adc.host, station.adc.port, station.time.port, station.time.baud) == (
        "127.0.0.1",
        7001,
        "/dev/ttyS0",
        4800,
    )
    assert (station.mqtt.link, station.mqtt.ca, station.archive.keep_days) == (
        "triggered",
        folder / "keys/ca.pem",
        3650,
    )
    assert (station.recorder.length_s, station.advisory.enabled, station.centre.name) == (1.5, True, "centre")
    assert (station.health.port, station.web.port, station.web.users[0].write) == (9464, 8080, True)
    centre = load(Centre, folder / "centre.toml")
    assert (centre.smtp.port, centre.smtp.security, centre.watch[0].folder) == (587, "starttls", folder / "relays")
    assert (centre.timing.pair_s, [each.least_priority for each in centre.notify]) == (10, ["low", "medium"])
    plan = load(Plan, folder / "plan.toml")
    first, second, third = plan.cases
    assert (first.fault, first.at_km, second.on, third.records[1]) == ("BCG", 71, "behind", folder / "b.cfg")
    assert (plan.limits_of(first).verdict_ms, plan.limits_of(first).distance_km) == (50, 0.5)


@pytest.mark.parametrize(
    ("name", "model"), [("event", Event), ("status", Status), ("alive", Alive), ("receipt", uplink.Receipt)]
)
def test_json_messages_keep_every_value(name, model):
    text = message(f"{name}.json")
    read = read_event(text) if model is Event else model.model_validate_json(text)
    assert holds(read.model_dump(mode="json"), json.loads(text))


@pytest.mark.parametrize("kind", ["heartbeat", "notice", "request", "stored", "gone", "phasors"])
def test_a_peers_control_messages_keep_every_value(kind):
    data = message(f"{kind}.bin")
    said = decode(data).message
    assert type(said) is getattr(peer, {"notice": "Announcement"}.get(kind, kind.title()))
    assert holds(said.model_dump(mode="json"), json.loads(data[33:]))


def test_a_peers_header_samples_and_record_are_read(records):
    envelope = decode(message("gone.bin"))
    assert (envelope.run, envelope.sequence, envelope.done) == (2, 1, False)
    assert (envelope.clock_ns, envelope.clock_error_ns) == (T0 + 60 * NS_PER_S, 1000)
    samples = decode(message("samples.bin")).message
    assert (samples.urgent, samples.ticks.first, samples.ticks.values.shape) == (False, 2120670720533, (6, 62))
    assert samples.ticks.values[:, 0] == pytest.approx(
        [74869.1, -1428.06, -1428.06, 0.0375072, -0.000793481, -0.000793481], rel=1e-4
    )
    part = decode(message("part.bin")).message
    assert (part.record, part.early, part.offset, part.total) == (PEERS_ID, False, 0, len(part.data))
    assert digest(unpack(part.data).analog) == digest(records[1].analog)


def test_an_uplinks_part_holds_its_record(records):
    label, number, data = uplink.decode(message("uplink.bin"))
    assert (label.kind, label.name, label.digest, number) == ("record", ID, uplink.digest(data), 0)
    assert (digest(unpack(data).analog), unpack(data).notes["event_id"]) == (digest(records[0].analog), ID)


def test_a_packed_record_and_a_devices_stream_hold_the_same_samples_as_the_archive(records):
    packed, decoder = unpack(message("record.packed")), Decoder()
    assert (packed.station, packed.start_ns, packed.rate_hz, packed.samples) == ("ALDER", T0, 3000, 1500)
    assert digest(packed.analog, slice(150, 1248)) == digest(records[0].analog)
    assert all(
        np.array_equal(a.states[150:1248], b.states) for a, b in zip(packed.digital, records[0].digital, strict=True)
    )
    (block,) = decoder.feed(message("stream.framed"), 0)
    assert ([c.name for c in block.format.analog], block.format.digital) == (CHANNELS, ("TRIP", "52A"))
    assert (block.stamp.start_ns, block.samples, decoder.ended) == (T0, 12, True)
    assert np.array_equal(block.counts, [channel.counts[:12] for channel in packed.analog])
