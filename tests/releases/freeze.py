"""Saves this release's stored files, messages and public interface, for every later one to be tested against.

    python -m tests.releases.freeze

Run it once, when a version is released, after copying the last release's settings/ into the new version's folder.
Two agents meet one simulated fault, and a centre takes what they have archived. The first agent's SCADA journal gets
the fault too, and `analyze` files it as a package.
"""

import contextlib
import shutil
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path
from unittest import mock

import numpy as np

from edge_agent.analysis.signals.channel_map import window_from_records
from edge_agent.archive import crew
from edge_agent.archive.calibration import calibrate
from edge_agent.archive.store import Archive
from edge_agent.archive.strokes import keep_list
from edge_agent.centre.job_queue import work
from edge_agent.centre.reanalysis import Analyser
from edge_agent.centre.receiver import Receiver
from edge_agent.centre.stations import Stations
from edge_agent.centre.store import Store
from edge_agent.cli.main import main
from edge_agent.line_files import load_line
from edge_agent.live.health.daily_report import DailyReporter
from edge_agent.live.machine.phasor_exchange import terminal_phasors
from edge_agent.live.outputs.backlog import Backlog
from edge_agent.protocol import peer as wire
from edge_agent.protocol.crew import Message, Value
from edge_agent.protocol.packed_record import pack
from edge_agent.protocol.peer import MAX_PART_BYTES, Envelope, Gone
from edge_agent.protocol.status import Status, line_digest
from edge_agent.protocol.topics import topic
from edge_agent.protocol.uplink import Label, Sending, digest
from edge_agent.scada.journal import Journal
from edge_agent.scada.values import Outline
from edge_agent.settings.centre import Centre, CentreArchive
from edge_agent.settings.parsing.load import load
from edge_agent.settings.station import Station
from edge_agent.settings.strokes import read_strokes
from hw_drivers.adc.framed import END_FRAME, Encoder
from hw_drivers.utc import NS_PER_MS, NS_PER_S
from sim_hardware.devices.replay import Replay
from tests.live.bench import FAULT, SHORT, Bench, records
from tests.releases import public

RECORDS = records(FAULT, rate_hz=3000)
NOW_NS = RECORDS[0].start_ns + 60 * NS_PER_S


def keep_message(name, data):
    Path("messages", name).write_bytes(data)


def run_agents(line, scratch):
    """Archives are opened by relative paths, so that no event names a folder of the machine that made it."""
    bench = Bench(line, RECORDS, scratch, **SHORT)
    phasors = []
    for end, record, folder in zip(bench.ends, RECORDS, ("agent", "peer"), strict=True):
        end.archive = Archive(Path(folder))
        window = window_from_records(line, line.ends[end.index], [record])
        phasors.append(terminal_phasors(end.terminal, window, record.start_ns + 50 * NS_PER_MS))
    for end in bench.ends:
        calibrate(line, end.terminal.station, True, np.array([each.array() for each in phasors]), end.archive)
    with mock.patch("tests.live.bench.encode", wraps=wire.encode) as encode:
        first, second = bench.run()
    rare = [Envelope(2, 1, NOW_NS, 1000, False, message) for message in (phasors[0], Gone(record=first.events[0].id))]
    for envelope in [call.args[0] for call in encode.call_args_list] + rare:
        keep_message(f"{type(envelope.message).__name__.lower()}.bin", wire.encode(envelope))
    keep_message("event.json", first.events[0].model_dump_json().encode())
    return first, second, phasors[0]


def report(line, end, phasors):
    state = {"ready": True, "sampling": True, "clock_locked": True, "clock_error_ns": 1000, "peer_alive": True}
    own = {"line": line.name, "line_digest": line_digest(line), "station": end.terminal.station, "run": end.run}
    status, daily = Status(**own, **state, phasors=phasors, alarms={}, counters=end.line.counters), DailyReporter(6)
    daily.on_status(status, NOW_NS, None)
    keep_message("alive.json", daily.on_status(status, NOW_NS + 86_400 * NS_PER_S, 10**9).model_dump_json().encode())
    keep_message("status.json", status.model_dump_json().encode())


def run_centre(line, ends):
    archive = CentreArchive.model_construct(folder=Path("centre"))
    store = Store(load(Centre, Path("settings/centre.toml")).model_copy(update={"archive": archive}))
    for end in reversed(ends):
        backlog, station = Backlog(end.archive, end.terminal.station, "centre"), end.terminal.station
        for item in backlog.waiting([line.name], ()):
            data, kind = backlog.load(item), "revision" if item.revision else "record"
            label = Label(kind=kind, name=item.name, digest=digest(data), size=len(data), part_bytes=MAX_PART_BYTES)
            for part in Sending(label, data).due(0):
                _, receipt = Receiver(store).on_part(topic(line.name, station, "uplink"), part, NOW_NS)
                keep_message("uplink.bin", part)
                keep_message("receipt.json", receipt)
            backlog.finish(item)
    Stations(store).note({topic(line.name, station, "status"): Path("messages/status.json").read_bytes()}, NOW_NS)
    while work(store.engine, "analyse", Analyser(store).on_record, NOW_NS + 60 * NS_PER_S):
        pass
    found = Value(subject="location", distance_km=71.1, tower="T205"), Value(subject="cause", cause="Lightning")
    with store.engine.begin() as connection:
        crew.enter(connection, line.name, ends[0].events[0].id, found, by="crew", at="centre", now_ns=NOW_NS)
        entries = crew.history(connection, line.name, ends[0].events[0].id)
        keep_list(connection, read_strokes(Path("settings/strokes.csv"))[0], "strokes.csv", "engineer", NOW_NS)
    keep_message(
        "crew.json", Message(to="ALDER", holds=2, entries=entries).model_dump_json(exclude_defaults=True).encode()
    )
    store.close()


def run_scada(line, end):
    settings = load(Station, Path("settings/station.toml")).scada
    with contextlib.closing(Journal(settings, Path("agent"), [Outline.of(line)])) as journal:
        journal.on_caught_up()
        journal.on_events(end.events)


def run_analyze():
    Path("filed").mkdir()
    given = "analyze", "settings/line.toml", "agent", "--strokes", "settings/strokes.csv"
    assert main([*given, "--calibration", "filed/calibration.json", "--package", "filed/package.zip"]) == 0


def freeze(scratch):
    Path("messages").mkdir()
    Path("settings/line.classifier").unlink(missing_ok=True)
    assert main(["train", "settings/line.toml", "--cases", "200"]) == 0
    line = load_line(Path("settings/line.toml"))
    *ends, phasors = run_agents(line, scratch)
    report(line, ends[0], phasors)
    run_centre(line, ends)
    for end in ends:
        end.archive.close()
    shutil.rmtree("peer")
    run_scada(line, ends[0])
    run_analyze()
    keep_message("record.packed", pack(RECORDS[0]))
    block = next(iter(Replay(RECORDS[0]).blocks()))
    encoder = Encoder(block.format)
    keep_message("stream.framed", encoder.format_frame + encoder.encode(block) + END_FRAME)
    Path("offered.txt").write_text(public.text(), "utf-8")


if __name__ == "__main__":
    release = Path(__file__).with_name(version("faultspan"))
    if [path.name for path in release.glob("*")] != ["settings"]:
        sys.exit(f"{release} must hold settings/ and nothing else: what was released is never made again")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(release):
        freeze(Path(folder))
