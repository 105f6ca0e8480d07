"""Verdicts and locations on lines with legs and taps."""

import math
from dataclasses import replace

import pytest

from benchmarks.situations import changed
from benchmarks.trees import SITUATIONS, drawn, judged
from edge_agent import analyze_records
from edge_agent.analysis.analyze import analyze
from edge_agent.analysis.line_model.tree import stretches
from edge_agent.analysis.signals.ticks import window_ticks
from edge_agent.analysis.verdict.streaming import Differential
from edge_agent.testbed.simulated_line import scenario_for
from sim_hardware.scenario import Fault, Load, Script
from tests.simulated import TAPPED, TEED, line_with, run

(LEG,), (TAP,) = TEED.branches, TAPPED.branches


def simulated(line, fault):
    return run(scenario_for(line).with_faults(fault).at_rate(6000).as_found(seed=2), line)


def holds(line, event, branch, km):
    parts = stretches(line, event.branch, event.interval_km)
    return any((part.branch and part.branch.name) == branch and part.low_km <= km <= part.high_km for part in parts)


def streamed(line, windows):
    detector = Differential(line)
    return [each for n, window in enumerate(windows) for each in detector.feed(n, window_ticks(line, n, window))]


@pytest.mark.parametrize("case", [0, 2])
@pytest.mark.parametrize("name", SITUATIONS)
def test_a_random_tree_gets_the_right_answer_and_no_wrong_early_one(name, case):
    draw = drawn(name, case)
    windows, truth = draw.run()
    result = judged(draw, truth, analyze(draw.line, *windows))
    assert result.wrong == {}
    assert truth.verdict != "internal" or result.located.inside
    early = {each.verdict for each in streamed(draw.line, windows)}
    assert truth.verdict == "internal" or "internal" not in early


HARD = {
    "an outfeed of most of the fault current is no external fault": ("outfeed", 26, 101),
    "a light load rules out a reversed CT": ("end_feeding_nothing", 9, 2027),
    "so does that of one of four ends": ("outfeed", 16, 103),
    "the other two ends' load is no clock error": ("weak_end", 12, 0),
    "an earthed tap adds no ground as the poles open": ("end_taking_power", 47, 101),
    "a fault that picks up only as it is cleared is not the load": ("past_a_transformer", 12, 101),
    "a small tap's balanced fault is not the other taps' load": ("past_a_transformer", 26, 5),
    "no end confirms its share of a fault past a transformer": ("past_a_transformer", 111, 106),
}


@pytest.mark.parametrize("case", HARD.values(), ids=HARD)
def test_a_hard_tree_gets_the_right_answer(case):
    draw = drawn(*case)
    windows, truth = draw.run()
    event = analyze(draw.line, *windows)
    assert (event.verdict, judged(draw, truth, event).wrong) == (truth.verdict, {})


@pytest.mark.parametrize(("line", "branch"), [(TEED, None), (TEED, LEG), (TAPPED, None), (TAPPED, TAP)])
def test_the_leg_and_the_distance_are_named(line, branch):
    km, name = (branch.at_km + 0.6 * branch.length_km, branch.name) if branch else (85, None)
    case = simulated(line, Fault("BG", km, ohm=8, branch=name))
    event = analyze_records(line, *case.records)
    assert (event.basis, event.verdict, event.fault_type, event.branch) == ("two_ended", "internal", "BG", name)
    assert event.distance_km == pytest.approx(km, abs=0.7)
    assert [part.branch for part in stretches(line, event.branch, event.interval_km)] == [branch]
    assert event.fault_ohm == pytest.approx(8, abs=3)
    assert [(each.verdict, each.fault_type) for each in streamed(line, case.windows)] == [("internal", "BG")]


def test_an_interval_that_holds_the_tee_stands_for_each_leg():
    event = analyze(TEED, *simulated(TEED, Fault("AB", LEG.at_km + 0.05, branch=LEG.name)).windows)
    assert holds(TEED, event, LEG.name, LEG.at_km + 0.05)
    assert holds(TEED, event, None, LEG.at_km - 0.05)


def test_a_fault_past_a_transformer_names_the_tap_and_one_behind_a_third_end_names_that():
    past = analyze(TAPPED, *simulated(TAPPED, Fault("AG", on="beyond", branch=TAP.name, ohm=0.5)).windows)
    assert (past.verdict, past.branch, past.distance_km) == ("external", TAP.name, None)
    behind = analyze(TEED, *simulated(TEED, Fault("CA", on="beyond", branch=LEG.name)).windows)
    assert (behind.verdict, behind.fault_type, behind.beyond) == ("external", "CA", LEG.station)


@pytest.mark.parametrize("missing", range(3))
@pytest.mark.parametrize(("branch", "km"), [(None, LEG.at_km / 2), (None, LEG.at_km + 15), (LEG.name, LEG.at_km + 8)])
def test_the_other_two_ends_locate_a_fault_on_any_leg(missing, branch, km):
    windows = simulated(TEED, Fault("BC", km, ohm=2, branch=branch)).windows
    event = analyze(TEED, *(None if n == missing else window for n, window in enumerate(windows)))
    assert (event.basis, event.verdict, event.branch) == ("two_ended", "internal", branch)
    assert event.distance_km == pytest.approx(km, abs=2)
    assert [f.station for f in event.findings if f.code == "missing_end"] == [TEED.ends[missing].station]


@pytest.mark.parametrize("alone", range(3))
def test_one_ends_interval_covers_every_leg_that_it_cannot_tell_apart(alone):
    km = LEG.at_km + 8
    windows = simulated(TEED, Fault("AG", km, ohm=2, branch=LEG.name)).windows
    event = analyze(TEED, *(window if n == alone else None for n, window in enumerate(windows)))
    assert event.basis == "one_ended"
    assert holds(TEED, event, LEG.name, km)


@pytest.mark.parametrize("late_ns", [2_000_000, 3600 * 10**9])
def test_a_third_ends_clock_error_is_removed(late_ns):
    first, second, third = simulated(TEED, Fault("AG", LEG.at_km + 8, branch=LEG.name)).windows
    event = analyze(TEED, first, second, replace(third, start_ns=third.start_ns + late_ns, trigger_ns=None))
    assert "clock_offset" in {finding.code for finding in event.findings}
    assert holds(TEED, event, LEG.name, LEG.at_km + 8)


def test_a_third_ends_reversed_cts_are_named():
    first, second, third = simulated(TEED, Fault("AG", 20)).windows
    event = analyze(TEED, first, second, replace(third, currents_a=-third.currents_a))
    assert (event.verdict, [f.station for f in event.findings if f.code == "wiring"]) == ("undetermined", [LEG.station])


@pytest.mark.parametrize("end", [0, 1])
@pytest.mark.parametrize("made", [{"gain": (-1, -1, -1)}, {"wired": "BCA"}], ids=["reversed", "rolled"])
@pytest.mark.parametrize("fault", [Fault("AB", 55, ohm=2), Fault("AG", on="behind"), Fault("BC", on="beyond")])
def test_miswired_cts_that_pass_for_a_large_taps_load_give_no_verdict(end, made, fault):
    line = line_with(branches=[TAP.model_dump(exclude_defaults=True) | {"transformer_mva": 400}])
    scenario = scenario_for(line).with_tap(TAP.name, loads=(Load(mw=20),)).with_faults(fault).at_rate(6000)
    event = analyze(line, *run(changed(scenario, end, "cts", **made), line).windows)
    assert event.verdict == "undetermined"
    assert "wiring" in {finding.code for finding in event.findings}


def test_a_fault_that_a_reversed_ct_would_put_behind_an_end_stands_in_doubt_only_if_the_line_tripped():
    draw = drawn("outfeed", 6)
    tripped = analyze(draw.line, *draw.run()[0])
    assert (tripped.verdict, tripped.fault_type) == ("internal", "AG")
    assert "currents_in_doubt" in {finding.code for finding in tripped.findings}
    never = draw.scenario.with_ends(replace(end, relay=Script(trip_s=math.inf)) for end in draw.scenario.ends)
    assert analyze(draw.line, *draw.where(never).run()[0]).verdict == "undetermined"


def test_a_residual_current_is_not_put_past_a_delta_winding():
    draw = drawn("end_open", 134, seed=42)
    windows, truth = draw.run()
    assert (truth.verdict, truth.fault_type) == ("internal", "CG")
    assert analyze(draw.line, *windows).verdict in ("internal", "undetermined")


def test_a_fault_on_the_line_within_the_taps_rating_is_not_called_external():
    draw = drawn("weak_end", 91, seed=41)
    event = analyze(draw.line, *draw.run()[0])
    assert event.verdict == "undetermined"
    assert "within the taps' rating" in event.reason


def test_with_an_end_missing_a_fault_on_a_tap_beside_its_tee_is_in_the_interval():
    draw = drawn("spur", 2, seed=3)
    (first, second, _), truth = draw.run()
    assert holds(draw.line, analyze(draw.line, first, second), truth.branch, truth.distance_km)


@pytest.mark.parametrize("ratio", [0.5, 2])
def test_a_wrong_ct_ratio_that_passes_for_a_taps_load_shows_in_the_fault(ratio):
    first, second = simulated(TAPPED, Fault("BC", 45, ohm=2)).windows
    event = analyze(TAPPED, first, replace(second, currents_a=ratio * second.currents_a))
    assert {"impedance_mismatch", "wiring"} & {finding.code for finding in event.findings}
    assert event.distance_km is None or holds(TAPPED, event, None, 45)


@pytest.mark.parametrize("on_tap", [False, True])
def test_vts_between_phases_give_no_reactance_to_a_ground_fault(on_tap):
    tap = TAPPED.branches[0]
    branch, km = (tap.name, tap.at_km + 0.8 * tap.length_km) if on_tap else (None, 45)
    windows = simulated(TAPPED, Fault("AG", km, ohm=2, branch=branch)).windows
    delta = (replace(w, voltages_v=w.voltages_v - w.voltages_v.mean(axis=0), between_phases=True) for w in windows)
    event = analyze(TAPPED, *delta)
    assert holds(TAPPED, event, branch, km)
    assert "impedance_mismatch" not in {finding.code for finding in event.findings}
    assert event.fault_ohm is None


@pytest.mark.parametrize(
    ("name", "case", "seed"), [("weak_end", 9, 77), ("weak_end", 40, 5), ("spur", 54, 5), ("end_open", 30, 5)]
)
def test_an_earthed_winding_beside_a_ground_fault_does_not_put_it_past_the_transformer(name, case, seed):
    draw = drawn(name, case, seed)
    windows, truth = draw.run()
    assert any(tap.winding == "earthed_star" for tap in draw.line.branches)
    assert (truth.verdict, judged(draw, truth, analyze(draw.line, *windows)).wrong) == ("internal", {})


def test_the_fault_resistance_leaves_out_an_earthed_winding():
    line = line_with(branches=[TAP.model_dump(exclude_defaults=True) | {"winding": "earthed_star"}])
    event = analyze(line, *simulated(line, Fault("AG", TAP.at_km + 5, ohm=20)).windows)
    assert event.fault_ohm == pytest.approx(20, rel=0.05)


@pytest.mark.parametrize("case", [68, 121])
def test_the_stray_current_of_an_open_end_is_not_taken_for_crossed_phases(case):
    draw = drawn("end_open", case, seed=5)
    windows, truth = draw.run()
    assert judged(draw, truth, analyze(draw.line, *windows)).wrong == {}


def test_current_that_leaves_by_an_unloaded_end_is_not_taken_for_a_wrong_ratio():
    draw = drawn("outfeed", 13, seed=11)
    windows, truth = draw.run()
    assert judged(draw, truth, analyze(draw.line, *windows)).wrong == {}


@pytest.mark.parametrize("missing", range(3))
def test_with_an_end_missing_vts_between_phases_leave_a_ground_fault_unlocated(missing):
    km = LEG.at_km / 2
    windows = simulated(TEED, Fault("AG", km, ohm=2)).windows
    delta = (replace(w, voltages_v=w.voltages_v - w.voltages_v.mean(axis=0), between_phases=True) for w in windows)
    event = analyze(TEED, *(None if n == missing else window for n, window in enumerate(delta)))
    assert (event.verdict, event.fault_type) == ("internal" if missing else "undetermined", "AG")
    assert event.distance_km is None
