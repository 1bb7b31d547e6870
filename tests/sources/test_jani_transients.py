"""Transient variables as rewards and labels. The unit is up in `a`, and a repair is the step from `b` to `a`."""

import json
import warnings

import pytest

import prism_resilience as pr
from tests.sources.test_jani import COST, automaton, edge, network, op, variable

pytestmark = pytest.mark.filterwarnings("ignore::prism_resilience.ResilienceWarning")

UP = variable("operational", False, "bool", transient=True)


def place(name, **values):
    return {"name": name, "transient-values": [{"ref": ref, "value": value} for ref, value in values.items()]}


def unit(*edges, **when_down):
    return automaton("A", *edges, locations=[place("a", operational=True), place("b", **when_down)])


def repair(*assignments, **more):
    return edge(*assignments, at="b", to="a", **more)


def accumulating(*ways):
    return [{"name": "p", "expression": {"op": "Emin", "exp": "cost", "accumulate": ways, "reach": "operational"}}]


@pytest.fixture
def model(tmp_path):
    def write(*automata, start=0, others=(), **more):
        variables = [UP, COST | {"initial-value": start}, *others]
        (tmp_path / "model.jani").write_text(json.dumps(network(*automata, variables=variables, **more)))
        return tmp_path / "model.jani"

    return write


def cost_of_repair(path, **selectors):
    return pr.limits(path, threshold=1, **selectors).least_bound


def test_an_assignment_takes_the_place_of_the_initial_value(model):
    assert cost_of_repair(model(unit(edge(), repair(("cost", 3))), start=1)) == 3
    assert cost_of_repair(model(unit(edge(("cost", 3)), repair()), start=1)) == 1
    assert cost_of_repair(model(unit(edge(), repair(), cost=5), start=1)) == 5
    assert cost_of_repair(model(unit(edge(), repair()), start=2)) == 2


def test_the_initial_value_counts_in_states_too_if_the_properties_say_so(model):
    both = accumulating("steps", "exit")
    assert cost_of_repair(model(unit(edge(), repair(("cost", 3))), start=1, properties=both)) == 4
    assert cost_of_repair(model(unit(edge(("cost", 3)), repair(), cost=5), start=1, properties=both)) == 6
    with pytest.raises(pr.InputError, match="leaves open where the initial value counts"):
        cost_of_repair(model(unit(edge(), repair(("cost", 3)), cost=5), start=1))


def test_a_destination_that_assigns_nothing_earns_the_initial_value(model):
    toss = edge(("cost", 3))
    toss["destinations"] = [each | {"probability": {"exp": 0.5}} for each in (*toss["destinations"], {"location": "b"})]
    assert pr.synthesize(model(unit(toss, repair()), start=1), 1, 1, cost="1", payoff="cost").availability == 1


@pytest.mark.parametrize(("ways", "warns"), [(("steps",), True), (("exit",), True), (("steps", "exit"), False)])
def test_adding_locations_and_edges_is_said_if_a_property_takes_only_one(model, ways, warns):
    path = model(unit(edge(), repair(("cost", 3)), cost=10), properties=accumulating(*ways))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        assert cost_of_repair(path) == 13
    assert any("accumulates" in str(each.message) for each in said) == warns


def test_synchronising_edges_must_agree_on_a_reward(model):
    def with_partner(value):
        partner = automaton("B", edge(("cost", value), to="a", action="fix"))
        return model(unit(edge(), repair(("cost", 3), action="fix")), partner, syncs=[("fix", "fix", "fix")])

    assert cost_of_repair(with_partner(3)) == cost_of_repair(with_partner(op("+", 1, 2))) == 3
    assert cost_of_repair(with_partner(4), cost="1") == 1
    with pytest.raises(pr.InputError, match="to 3 and to 4"):
        cost_of_repair(with_partner(4))


def test_an_enabled_input_does_not_earn_what_the_edge_beside_it_does(model):
    partner = automaton("B", edge(("cost", 3), at="b", action="fix"))
    path = model(unit(edge(), repair(("cost", 3), action="fix")), partner, syncs=[("fix", "fix", "fix")])
    document = json.loads(path.read_text())
    document["system"]["elements"][1]["input-enable"] = ["fix"]
    document["automata"][1]["initial-locations"] = ["b"]
    path.write_text(json.dumps(document))
    assert cost_of_repair(path) == 3


def test_locations_of_two_automata_must_agree_on_a_value(model):
    def with_partner(first, second):
        return model(
            unit(edge(), repair(), cost=5), automaton("B", locations=[place("a", **first), place("b", **second)])
        )

    assert cost_of_repair(with_partner({"cost": 5}, {})) == cost_of_repair(with_partner({}, {"cost": 6})) == 5
    with pytest.raises(pr.InputError, match="to 6 and to 5"):
        cost_of_repair(with_partner({"cost": 6}, {}))
    with pytest.raises(pr.InputError, match="to false and to true"):
        cost_of_repair(with_partner({"operational": False}, {}))


@pytest.mark.parametrize(
    "selectors", [{"cost": "2*cost"}, {"payoff": "twice"}, {"duration": "cost+1"}, {"error": "cost>0"}]
)
def test_a_selector_cannot_compute_with_what_edges_assign(model, selectors):
    twice = {"name": "twice", "type": "real", "parameters": [], "body": op("*", 2, "cost")}
    with pytest.raises(pr.InputError, match=r"cost.*edges"):
        cost_of_repair(model(unit(edge(), repair(("cost", 3))), functions=[twice]), **selectors)


def test_a_selector_may_compute_with_what_locations_give(model):
    assert cost_of_repair(model(unit(edge(), repair(), cost=5)), cost="2*cost") == 10


def test_a_guard_sees_the_initial_value_and_that_is_said(model):
    with pytest.warns(pr.ResilienceWarning, match="reads the transient variable operational"):
        assert pr.load(model(unit(edge(guard={"exp": "operational"})))).states == 1


def timed(*assignments, rate, **more):
    return edge(*assignments, rate={"exp": rate}, **more)


def halting(model, *halts):
    others = [variable("count", kind="real", transient=True)]
    edges = timed(rate=0.25), timed(rate=1, at="b", to="a"), *halts
    return model(unit(*edges, cost=1), type="ctmc", others=others, syncs=[("go", "go")])


def test_control_holds_back_all_edges_of_an_action(model):
    path = halting(model, timed(("count", 1), rate=1, action="go"), timed(("count", 2), rate=1, action="go"))
    assert pr.synthesize(path, 100, 0.5, control="go", verify=True).availability == pytest.approx(4 / 5)


def test_the_edges_of_an_action_are_held_back_together_unless_each_is_named(model, tmp_path):
    earning = timed(("count", 3), rate=1, to="a", action="go")
    path = halting(model, earning, timed(rate=0.75, action="go"))
    together = pr.synthesize(path, 100, 0.5, control="go", payoff="count", export=tmp_path / "saved.json", verify=True)
    assert together.availability == pytest.approx(3 / 2)
    assert pr.explain(path, tmp_path / "saved.json").availability == pytest.approx(3 / 2)
    assert pr.synthesize(path, 100, 0.5, control="go,go_2", payoff="count").availability == pytest.approx(3 * 4 / 5)


def test_edges_that_race_with_different_costs_cannot_be_held_as_one(model):
    path = halting(model, *(timed(("cost", lump), rate=1, at="b", to="a", action="go") for lump in (1, 2)))
    with pytest.raises(pr.InputError, match="--control go,go_2"):
        pr.synthesize(path, 100, 0.5, control="go")
