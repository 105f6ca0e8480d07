"""A tap that the line file does not list is recognised, and is told from miswired CTs."""

import math
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.situations import as_found, changed
from benchmarks.trees import drawn, judged
from edge_agent.analysis.analyze import analyze
from edge_agent.settings.line import Line
from edge_agent.testbed.simulated_line import recorded_table, scenario_for
from sim_hardware.scenario import Fault, Script
from tests.analysis.test_branches import holds, simulated
from tests.simulated import LINE, TAPPED, line_with, run


def answered(case, seed):
    draw = drawn("unlisted_tap", case, seed)
    windows, truth = draw.run()
    event = analyze(draw.line, *windows)
    return event, judged(draw, truth, event)


def said(event):
    return {f.code: f.message for f in event.findings if f.code in ("wiring", "unlisted_tap")}


def test_an_unlisted_tap_is_recognised_and_widens_the_interval():
    windows = simulated(TAPPED, Fault("CG", 30, ohm=5)).windows
    listed, unlisted = (analyze(line, *windows) for line in (TAPPED, line_with(branches=[])))
    assert [f.code for f in unlisted.findings if f.code in ("wiring", "unlisted_tap")] == ["unlisted_tap"]
    assert (unlisted.fault_type, unlisted.branch) == ("CG", None)
    assert holds(LINE, unlisted, None, 30)
    assert np.ptp(unlisted.interval_km) > np.ptp(listed.interval_km)


@pytest.mark.parametrize(
    ("case", "seed"), [(266, 100), (168, 100), (73, 100)], ids=["with its load", "beside a listed tap", "external"]
)
def test_an_earthed_transformer_is_recognised_in_a_ground_fault_and_adds_no_phase_to_it(case, seed):
    event, result = answered(case, seed)
    assert result.wrong == {}
    assert "earthed transformer" in said(event)["unlisted_tap"]


@pytest.mark.parametrize(
    ("case", "seed"),
    [(10, 2027), (134, 102), (180, 102), (76, 100)],
    ids=["a ratio", "a ratio, with an earthed tap", "a reversed end", "a rolled end"],
)
def test_the_fault_clears_cts_that_the_load_alone_would_blame(case, seed):
    event, result = answered(case, seed)
    assert (result.wrong, list(said(event))) == ({}, ["unlisted_tap"])


def test_a_tap_that_nothing_tells_from_a_wrong_ratio_is_named_with_it_and_the_fault_is_located():
    event, result = answered(1, 0)
    assert (event.verdict, event.fault_type, result.located.inside) == ("internal", "ABG", True)
    assert "0.796 times" in said(event)["wiring"]
    assert "22 MW leaves the line" in said(event)["wiring"]


@pytest.mark.parametrize("ratio", [0.6, 0.8, 1.25, 2])
@pytest.mark.parametrize("fault", [Fault("BC", 40, ohm=2), Fault("AG", 90, ohm=5), Fault("AG", on="beyond")])
def test_a_wrong_ratio_is_still_called_wiring_and_gives_no_wrong_answer(ratio, fault):
    first, second = simulated(LINE, fault).windows
    event = analyze(LINE, first, replace(second, currents_a=ratio * second.currents_a))
    assert list(said(event)) == ["wiring"]
    if fault.on == "beyond":
        assert event.verdict == "undetermined"
    else:
        assert (event.verdict, event.fault_type) in [("undetermined", None), ("internal", fault.kind)]
        assert event.distance_km is None or (ratio in (0.8, 1.25) and holds(LINE, event, None, fault.at_km))


@pytest.mark.parametrize(
    ("name", "case"), [("tap_load_switched", 53), ("transformer_energised", 13), ("transformer_energised", 90)]
)
def test_an_unlisted_tap_that_is_switched_in_is_no_fault(name, case):
    draw = drawn(name, case, seed=1)
    event = analyze(Line.model_validate(recorded_table(draw.line) | {"branches": []}), *draw.run()[0])
    assert (event.verdict, list(said(event))) == ("no_fault", ["unlisted_tap"])


@pytest.mark.parametrize("kind", ["AG", "BC", "ABC"])
@pytest.mark.parametrize("km", [5, 60, 95])
def test_a_fault_as_weak_as_a_taps_load_is_still_a_fault(kind, km):
    event = analyze(LINE, *simulated(LINE, Fault(kind, km, ohm=400)).windows)
    assert (event.verdict, event.fault_type, said(event)) == ("internal", kind, {})


@pytest.mark.parametrize(
    ("fault", "kind"),
    [
        (Fault("AG", 40, ohm=5, angle_deg=60, duration_s=0.004), "AG"),
        (Fault("BC", 40, ohm=5, angle_deg=0, duration_s=0.004), "BC"),
        (Fault("BC", 40, ohm=400, angle_deg=0, evolves=((0.012, "ABC"),)), "ABC"),
    ],
)
def test_a_fault_that_goes_out_or_spreads_is_not_taken_for_switching(fault, kind):
    scenario = scenario_for(LINE).with_faults(fault).with_both(relay=Script(trip_s=math.inf)).at_rate(6000)
    event = analyze(LINE, *run(scenario, LINE).windows)
    assert (event.verdict, event.fault_type, said(event)) == ("internal", kind, {})


def test_a_wrong_ratio_adds_no_ground_as_the_poles_open():
    draw = as_found(np.random.default_rng(113))
    scenario = draw.with_fault(kind="BC", at_km=0.05 * draw.line.length_km, ohm=2)
    event = analyze(draw.line, *draw.where(changed(scenario, 0, "cts", gain=(2, 2, 2))).run()[0])
    assert (event.verdict, event.fault_type) in [("undetermined", None), ("internal", "BC")]
