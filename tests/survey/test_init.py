import json
from dataclasses import replace
from pathlib import Path

import pytest

from edge_agent import analyze_records
from edge_agent.cli.main import main
from edge_agent.commissioning.one_end import line_data
from edge_agent.line_files import line_from_text, load_line
from edge_agent.live.machine.actions import Analyse
from edge_agent.live.worker.jobs import analyse
from edge_agent.survey.line_data import Known
from edge_agent.survey.line_file_draft import draft_of, survey
from hw_drivers.comtrade import read_record, write_record
from hw_drivers.errors import InputError
from sim_hardware.scenario import Fault
from tests.simulated import EXAMPLE, LINE, run
from tests.survey.waves import named, record, state, waves

KNOWN = Known(length=100)


@pytest.fixture(scope="module")
def records():
    return run(EXAMPLE.with_faults(Fault("BG", 71, ohm=10)).at_rate(6000)).records


def draft(records, known):
    return draft_of(survey(records, known), known)


def drafted(records, known=KNOWN):
    result = draft(records, known)
    return line_from_text(result.text, Path("draft.toml")), result


def currents(end):
    return [phase.channel for phase in end.currents]


def with_currents(source, *copies):
    """Replaces the currents by copies, each with a suffix and a factor."""
    own = [channel for channel in source.analog if channel.name in ("IA", "IB", "IC")]
    made = [replace(c, name=c.name + suffix, scale=c.scale * factor) for suffix, factor in copies for c in own]
    return replace(source, analog=(*made, *(channel for channel in source.analog if channel not in own)))


def test_two_commands_lead_from_two_records_to_a_distance(records, tmp_path, capsys):
    paths, line_file = [str(write_record(each, tmp_path)) for each in records], tmp_path / "line.toml"
    z1 = f"{LINE.impedance.r1_ohm}+j{LINE.impedance.x1_ohm}"
    command = ["init", *paths, "--length-km", "100", "--z1", z1, "-o", str(line_file)]
    assert main(command) == 0
    assert load_line(line_file).voltage_kv == LINE.voltage_kv
    assert "To settle" not in capsys.readouterr().err
    assert main(["analyze", str(line_file), *paths, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["distance_km"] == pytest.approx(71, abs=1)

    line_file.write_text("mine")
    assert main(command) == 2
    assert line_file.read_text() == "mine"
    assert main(["init", *paths, "--length-mi", "62", "--z1", "0.5@83"]) == 2
    assert "x1_ohm" in capsys.readouterr().err


@pytest.mark.parametrize("length", [("--length-km", "100"), ("--length-mi", "62.1")])
def test_a_guessed_impedance_is_stated_with_each_distance_until_it_is_corrected(records, length, tmp_path, capsys):
    paths, line_file = [str(write_record(each, tmp_path)) for each in records], tmp_path / "line.toml"
    assert main(["init", *paths, *length, "-o", str(line_file)]) == 0

    def guesses():
        assert main(["analyze", str(line_file), *paths, "--json"]) == 0
        line = load_line(line_file)
        check = line_data(line)
        said = json.loads(capsys.readouterr().out)["assumed"], analyze_records(line, *records).assumed
        (live,) = analyse(Analyse(line, "key", tuple((each,) for each in records), 0, final=True), read_record)
        return [
            sum(text.startswith("X1 is 0.48 Ω/km") for text in own)
            for own in (*said, live.assumed, [check.message] if check else [])
        ]

    assert guesses() == [1, 1, 1, 1]
    line_file.write_text(line_file.read_text("utf-8").replace("per_km = 0.483", "per_km = 0.49"), "utf-8")
    assert guesses() == [0, 0, 0, 0]


def test_a_missing_length_is_asked_for_and_cannot_be_overlooked(records):
    assert "how long" in draft(records, Known()).questions[0]
    with pytest.raises(InputError, match=r"^draft.toml: length_km: has yet to be filled in[^\n]*$"):
        drafted(records, Known())


def test_impedances_that_were_not_given_are_marked(records):
    lines = [line for line in draft(records, KNOWN).text.split("\n") if line.startswith(("r1", "x1", "voltage_kv"))]
    assert [" # GUESS: " in line for line in lines] == [True] * 3


def test_the_circuit_whose_load_agrees_is_chosen(records):
    line, result = drafted([records[0], with_currents(records[1], ("1", 1.8), ("2", 1), ("3", -0.4), ("4", 0.1))])
    assert (currents(line.ends[1]), result.questions) == ([("IA2",), ("IB2",), ("IC2",)], [])


def test_circuits_that_fit_alike_are_named(records):
    _, result = drafted([records[0], with_currents(records[1], ("W", 1), ("X", 1))])
    assert '["IAX", "IBX", "ICX"]' in result.questions[0]


@pytest.mark.parametrize(("bus_state", "asked"), [(state("AG"), True), (state("AG", ohm=40), False)])
def test_a_bus_that_reads_like_the_bays_own_voltages_is_asked_about(bus_state, asked):
    bay = named(waves((4, state()), (4, state("AG"))), "East_UA East_UB East_UC East_IA East_IB East_IC")
    bus = named(waves((4, state()), (4, bus_state))[:3], "Bus_UA Bus_UB Bus_UC", "VVV")
    line, result = drafted([record(bus + bay)])
    assert line.ends[0].voltages[0].channel == ("East_UA",)
    assert any("Bus_UA" in question for question in result.questions) == asked


def test_two_breakers_are_added(records):
    line, _ = drafted([records[0], with_currents(records[1], ("W", 0.6), ("X", 0.4))])
    assert currents(line.ends[1])[0] == ("IAW", "IAX")


def test_reversed_cts_are_negated_with_a_question(records):
    line, result = drafted([with_currents(records[0], ("", -1)), records[1]])
    assert (currents(line.ends[0])[0], currents(line.ends[1])[0]) == (("-IA",), ("IA",))
    assert "reversed" in result.questions[0]


def test_secondary_values_need_ratios():
    secondary = [record(named(waves((4, state()), (4, state("AG"))) / ([[2000]] * 3 + [[240]] * 3)))]
    with pytest.raises(InputError, match=r"currents\[1\].ratio"):
        drafted(secondary)
    line, _ = drafted(secondary, Known(length=50, ct_ratios=[240], vt_ratios=[2000]))
    assert (line.voltage_kv, line.ends[0].currents[0].ratio) == (220, 240)  # The usual rating at 50 Hz.


def test_text_from_records_stays_text():
    station = 'a"\\\n[[ends]]\x1b# Север'
    source = record(named(waves((8, state())), 'V"A V"B V"C I I I'), station)
    line, _ = drafted([source, replace(source)])
    assert [end.station for end in line.ends] == [f'a"\\ [[ends]] # Север {letter}' for letter in "AB"]
    assert (line.ends[0].voltages[0].channel, currents(line.ends[0])) == (('V"A',), [(4,), (5,), (6,)])


def test_a_record_without_currents_is_refused():
    with pytest.raises(InputError, match="record 1 holds no three phase currents"):
        draft([record(named(waves((8, state())))[:4])], KNOWN)
