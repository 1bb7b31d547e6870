"""What JANI can say and PRISM cannot, with answers that are plain by hand, and its refusals."""

import json
import re
from fractions import Fraction

import numpy as np
import pytest

import prism_resilience as pr
from prism_resilience import loading
from prism_resilience.model.rewards import Earnings

pytestmark = pytest.mark.filterwarnings("ignore::prism_resilience.ResilienceWarning")

SMALL = {"kind": "bounded", "base": "int", "lower-bound": 0, "upper-bound": 9}
COST = {"name": "cost", "type": "real", "transient": True, "initial-value": 0}


def op(sign, left, right):
    return {"op": sign, "left": left, "right": right}


def element(array, index):
    return {"op": "aa", "exp": array, "index": index}


def variable(name, start=0, kind=SMALL, **more):
    return {"name": name, "type": kind, "initial-value": start, **more}


def array(name, *starts):
    return variable(name, {"op": "av", "elements": starts}, {"kind": "array", "base": SMALL})


def edge(*assignments, at="a", to="b", **more):
    """An assignment is its target, its value and perhaps its index."""
    written = [dict(zip(("ref", "value", "index"), each, strict=False)) for each in assignments]
    return {"location": at, "destinations": [{"location": to, "assignments": written}], **more}


def automaton(name, *edges, **more):
    return {
        "name": name,
        "locations": [{"name": "a"}, {"name": "b"}],
        "initial-locations": ["a"],
        "edges": edges,
    } | more


def network(*automata, syncs=(), **more):
    system = {"elements": [{"automaton": each["name"]} for each in automata]}
    system["syncs"] = [{"synchronise": each[1:], "result": each[0]} for each in syncs]
    actions = [{"name": name} for name in ("go", "go?", "go!", "fix")]
    return {"jani-version": 1, "type": "mdp", "actions": actions, "automata": automata, "system": system} | more


@pytest.fixture
def file(tmp_path):
    def write(model):
        (tmp_path / "model.txt").write_text(model if isinstance(model, str) else json.dumps(model, indent=1))
        return tmp_path / "model.txt"

    return write


def states(path, *names, **constants):
    values = loading.load(path, constants).space.values
    return sorted(zip(*(values[name].tolist() for name in names), strict=True))


def test_an_assignment_sees_those_of_lower_index_even_in_another_automaton(file):
    sender = automaton("S", edge(("wire", 7), ("x", "y", 2), action="go!"))
    receiver = automaton("R", edge(("y", op("+", "wire", "x"), 1), action="go?"))
    variables = [variable("x", 1), variable("y"), variable("wire", transient=True)]
    path = file(network(sender, receiver, syncs=[("go", "go!", "go?")], variables=variables))
    assert states(path, "x", "y") == [(1, 0), (8, 8)]


def test_assignments_of_one_index_are_simultaneous(file):
    model = network(automaton("A", edge(("x", "y"), ("y", "x"))), variables=[variable("x", 1), variable("y", 2)])
    assert states(file(model), "x", "y") == [(1, 2), (2, 1)]


def test_an_action_needs_a_vector_unless_its_input_is_enabled(file):
    model = network(automaton("A", edge(action="go"), edge(action="fix")), automaton("B"), syncs=[("go", "go", "go")])
    assert len(states(file(model), "A_location")) == 1
    model["system"]["elements"][1]["input-enable"] = ["go"]
    assert len(states(file(model), "A_location")) == 2


def test_arrays_are_read_and_written_by_any_index(file):
    step = edge((element("a", "i"), op("+", element("a", op("-", 2, "i")), 1)), ("i", op("+", "i", 1)), to="a")
    step["guard"] = {"exp": op("<", "i", "N")}
    made = {"op": "ac", "var": "k", "length": 3, "exp": op("*", "k", 2)}
    variables = [variable("a", made, {"kind": "array", "base": SMALL}), variable("i")]
    path = file(network(automaton("A", step), variables=variables, constants=[{"name": "N", "type": "int"}]))
    assert states(path, "i", "a[0]", "a[1]", "a[2]", N=3) == [(0, 0, 2, 4), (1, 5, 2, 4), (2, 5, 3, 4), (3, 5, 3, 6)]
    with pytest.raises(pr.InputError, match=r"(?s)model.txt:\d+:\d+: the index (3|-1) is outside.*i=3"):
        pr.load(path, {"N": 4})


def test_one_automaton_twice_has_two_sets_of_variables_and_several_starts(file):
    twice = automaton("A", variables=[{"name": "on", "type": "bool"}], **{"restrict-initial": {"exp": True}})
    model = network(twice, automaton("B", **{"initial-locations": ["a", "b"]}))
    model["system"]["elements"].append({"automaton": "A"})
    assert len(states(file(model), "A_on", "A_2_on", "B_location")) == 8


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ({"op": "abs", "exp": {"op": "trc", "exp": -2.5}}, 2),
        (op("+", {"op": "sgn", "exp": -0.5}, 4), 3),
        (op("%", -1, 5), 4),
        ({"op": "floor", "exp": op("*", 20, op("pow", 4, -1))}, 5),
        ({"op": "floor", "exp": {"constant": "π"}}, 3),
        ({"op": "call", "function": "twice", "args": [3]}, 6),
        (op("%", op("*", op("+", "x", 100_000), 100_000), 7), 4),
        (op("-", 5_000_000_002, 5_000_000_000), 2),
        (2.0, 2),
        ({"op": "ite", "if": op("<", op("pow", 2, op("-", "x", 1)), 0.75), "then": 1, "else": 2}, 1),
        ({"op": "ite", "if": op("⇒", False, False), "then": 1, "else": 2}, 1),
    ],
)
def test_operators(file, expression, value):
    twice = {"name": "twice", "type": "int", "parameters": [{"name": "x", "type": "int"}], "body": op("+", "x", "x")}
    model = network(automaton("A", edge(("x", expression))), variables=[variable("x")], functions=[twice])
    assert states(file(model), "x") == [(0,), (value,)]


def test_each_edge_earns_its_own_reward_whatever_its_action(file):
    first = automaton("A", edge(("cost", 1), action="fix"), edge(("cost", 2), action="fix"), edge(("cost", 4)))
    second = automaton("B", edge(action="fix"), edge())
    model = loading.load(file(network(first, second, syncs=[("fix", "fix", "fix")], variables=[COST])))
    earned = Earnings(model.program, model.space, model.program.rewards[0].items, np.ones(model.space.states, bool))
    names = [model.space.action_names[each] for each in model.space.action]
    assert dict(zip(names[:4], earned.amounts("cost"), strict=False)) == {"fix": 1, "fix_2": 2, "": 4, "step_2": 0}


def test_an_element_is_a_name_in_selectors_rules_and_exports(file, tmp_path):
    up = element("up", 0)
    fail = {"location": "a", "guard": {"exp": op("=", up, 1)}, "destinations": []}
    for value in (0, 1):
        fail["destinations"] += [edge((up, value), to="a")["destinations"][0] | {"probability": {"exp": 0.5}}]
    down = {"guard": {"exp": op("=", up, 0)}, "to": "a"}
    unit = automaton("A", fail, edge((up, 1), action="fix", **down), edge(action="go", **down))
    path = file(network(unit, syncs=[("fix", "fix"), ("go", "go")], variables=[array("up", 1, 0)]))
    result = pr.synthesize(
        path, 1, 1, operational="up[0]>up[ 1 ]", exact=True, export=tmp_path / "out.prism", verify=True
    )
    assert result.availability_exact == Fraction(2, 3)
    assert "up_0 : [0..9]" in (tmp_path / "out.prism").read_text()
    (tmp_path / "rules.toml").write_text('[[rule]]\nwhen = "up[0]=0 & error_up[1]=0"\nchoose = "fix"')
    assert pr.explain(path, tmp_path / "rules.toml", 1, 1, operational="up[0]=1").resilient
    assert result.scheduler.controller().choose({"up[0]": 0, "up[1]": 0, "A_location": 0}) == "fix"


def assigning(value):
    return network(automaton("A", edge(("x", value))), variables=[variable("x")])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (network(automaton("A"), type="pta"), "a probabilistic timed automaton"),
        (network(automaton("A"), type="sha"), "a stochastic hybrid automaton"),
        (network(automaton("A"), variables=[variable("c", kind="clock")]), "c is a clock"),
        (network(automaton("A"), variables=[variable("r", kind="real")]), "r is a real"),
        (assigning({"distribution": "Normal", "args": [0, 1]}), "a Normal distribution"),
        (assigning("z"), "unknown name 'z'"),
        (assigning(True), "must be an int"),
        (assigning(10), "out of its range"),
        (assigning({"op": "+", "left": 1}), 'has no "right"'),
        (network(automaton("A", edge(to="c"))), "no location 'c'"),
        (network(automaton("A", edge(action="jump"))), "unknown action 'jump'"),
        (network(automaton("A", edge()), type="ctmc"), "must have a rate"),
        (network(automaton("A", edge(("x", 1), ("x", 2))), variables=[variable("x")]), "assigned twice"),
        (assigning(op("*", 4_000_000_000, 4_000_000_000)), "does not fit in 64 bits"),
        (network(automaton("A", edge(priority={"exp": 1}))), "edge-priorities"),
        (network(automaton("A"), features=["time-travel"]), 'the feature "time-travel"'),
        (network(automaton("A"), automaton("A")), "'A' is declared twice"),
        (network(automaton("A"), constants=[{"name": "N", "type": SMALL, "value": 10}]), "N is 10, which is above"),
        ('{"jani-version": 1, "type": "mdp", "type": "ma"}', '"type" twice'),
        (network(automaton("A"), syncs=[("go", "go", "go")]), "2 entries for 1 automata"),
        ('{"jani-version": 1, "type": "mdp", "automata": [{', "not valid JSON"),
        ('{"format": "prism-resilience scheduler"}', "saved scheduler"),
    ],
)
def test_a_refusal_names_the_cause_and_the_place(file, model, message):
    with pytest.raises(pr.InputError, match=rf"(?s)model.txt:\d+:\d+: .*{re.escape(message)}"):
        pr.load(file(model))


def test_a_deep_expression_is_read_and_an_endless_one_refused(file):
    def nested(depth):
        text = json.dumps(assigning("HERE"))
        return file(text.replace('"HERE"', '{"op": "max", "left": 1, "right": ' * depth + "2" + "}" * depth))

    assert states(nested(1500), "x") == [(0,), (2,)]
    with pytest.raises(pr.LimitError, match="nested too deeply"):
        pr.load(nested(20_000))


def selection(low, high):
    return {"op": "trc", "exp": {"op": "nondet", "var": "i", "exp": op("∧", op("≤", low, "i"), op("≥", high, "i"))}}


def test_a_selection_is_a_choice_for_each_number(file):
    picker = automaton("A", edge(("x", selection(2, "N")), ("y", op("+", 1, selection(0, 1)))))
    path = file(network(picker, variables=[variable("x"), variable("y")], constants=[{"name": "N", "type": "int"}]))
    assert states(path, "x", "y", N=3) == [(0, 0), (2, 1), (2, 2), (3, 1), (3, 2)]
    assert pr.synthesize(pr.load(path, {"N": 3}), 1, 1, operational="true", payoff="x-y+1").availability == 3
    with pytest.raises(pr.InputError, match="no number from 2 to 1"):
        states(path, "x", N=1)
    with pytest.raises(pr.InputError, match="between two whole constants"):
        states(file(network(automaton("A", edge(("x", selection(0, "x")))), variables=[variable("x")])), "x")


def test_a_constant_that_only_properties_use_needs_no_value(file):
    constants = [{"name": name, "type": "int"} for name in ("N", "T")]
    properties = [{"name": "late", "expression": op(">", "x", "T")}]
    model = network(automaton("A", edge(("x", "N"))), variables=[variable("x")], constants=constants)
    path = file(model | {"properties": properties})
    assert states(path, "x", N=2) == states(path, "x", N=2, T=5) == [(0,), (2,)]
    with pytest.raises(pr.InputError, match="constant N has no value"):
        states(path, "x")


def test_a_given_constant_must_keep_its_bounds(file):
    share = {"kind": "bounded", "base": "real", "lower-bound": 0.5}
    path = file(network(automaton("A"), constants=[{"name": "p", "type": share}]))
    assert pr.load(path, {"p": 0.5}).states == 1
    with pytest.raises(pr.InputError, match="p is 1/4, which is below its lower bound 1/2"):
        pr.load(path, {"p": 0.25})


def test_elements_may_be_assigned_at_once_unless_they_are_the_same_and_the_values_differ(file):
    def model(i, first):
        both = edge((element("a", "i"), 4), (element("a", 0), first), ("i", 0))
        return file(network(automaton("A", both), variables=[array("a", 0, 0), variable("i", i)]))

    assert states(model(1, 5), "a[0]", "a[1]") == [(0, 0), (5, 4)]
    assert states(model(0, 4), "a[0]", "a[1]") == [(0, 0), (4, 0)]
    with pytest.raises(pr.InputError, match="assigned twice at once, to 4 and to 5"):
        pr.load(model(0, 5))


def test_a_start_is_found_by_a_product_past_32_bits(file):
    wide = {"name": "x", "type": SMALL | {"upper-bound": 2_000_000}}
    start = {"restrict-initial": {"exp": op("=", op("*", "x", 100_000), 150_000_000_000)}}
    assert states(file(network(automaton("A"), variables=[wide], **start)), "x") == [(1_500_000,)]


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (network(automaton("A", edge(gaurd={"exp": False}))), "no \"gaurd\" here.*Did you mean 'guard'"),
        (network(automaton("A"), features=["x-mine"]), "x-mine"),
    ],
)
def test_what_is_passed_over_is_said(file, model, message):
    with pytest.warns(pr.ResilienceWarning, match=message):
        pr.load(file(model))
