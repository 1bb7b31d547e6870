import random
import signal
from fractions import Fraction

import numpy as np
import pytest

from prism_resilience.child.calling import call
from prism_resilience.errors import InputError, LimitError, ResilienceWarning, SolverError
from prism_resilience.loading import load_text, parse_program
from prism_resilience.model.exploration import explore
from prism_resilience.model.initial import initial_states
from prism_resilience.model.steps import Stepper
from prism_resilience.numeric.arithmetic import fraction
from prism_resilience.storm import building
from prism_resilience.storm.building import storm_states
from tests.storm import direct
from tests.support import model_from


def choices(space):
    """Per state, its distributions, in the form of `direct.choices`."""
    keys = [tuple(sorted(space.valuation(state).items())) for state in range(space.states)]
    choice_start, branch_start, target, probability = space.mdp
    return {
        keys[state]: [
            {keys[target[k]]: probability[k] for k in range(*branch_start[choice : choice + 2])}
            for choice in range(*choice_start[state : state + 2])
        ]
        for state in range(space.states)
    }


def rounded(states):
    return {
        state: sorted(sorted((target, round(float(chance), 11)) for target, chance in each.items()) for each in options)
        for state, options in states.items()
    }


def sizes(text, **constants):
    model = model_from(text, **constants)
    listed = storm_states(Stepper(model.program), initial_states(model.program, 10**6), 10**6)
    # Storm read our text as we did: the search had nothing to correct.
    assert {len(column) for column in listed.values()} == {model.space.states}
    return model.space.states, len(model.space.action), len(model.space.mdp.target)


def random_model(seed):
    chance = random.Random(seed)
    lines = [chance.choice(["mdp", "dtmc"]), "global g : [0..1];"]
    for own in "xyz":
        lines.append(f"module m{own} {own} : [-1..1] init 0;")
        for _ in range(chance.randint(2, 5)):
            action = chance.choice(["", "", "a", "a", "b"])
            guard = chance.choice(["true", f"{own}<1", f"{chance.choice('xyzg')}!={chance.randint(0, 1)}"])
            effects = ["true", f"({own}'=-{own})", f"({own}'=min({own}+1,1))", f"({own}'={chance.choice('xyz')})"]
            effects += [f"(g'=1-g) & ({own}'=0)"] * (not action)
            weights = chance.choice([["1"], ["0.3", "0.7"], ["(x+1)/4", "1/4", "(2-x)/4"]])
            lines.append(f"[{action}] {guard} -> {' + '.join(f'{w} : {chance.choice(effects)}' for w in weights)};")
        lines.append("endmodule")
    return "\n".join(lines)


@pytest.mark.parametrize("seed", range(25))
def test_random_synchronising_modules_get_the_choices_that_storm_builds(seed):
    text = random_model(seed)
    floating, exact = model_from(text).space, model_from(text, exact=True).space
    assert rounded(choices(floating)) == rounded(choices(exact)) == rounded(call(direct.choices, text))
    assert (floating.moves, floating.move.tolist()) == (exact.moves, exact.move.tolist())
    assert all(sum(each.values()) == 1 for options in choices(exact).values() for each in options)


ONE = "module m x : [0..2]; [] x=0 -> (x'=1); endmodule "


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (ONE + "probabilistic", (2, 2, 2)),
        ("module n = m [x=y] endmodule " + ONE + "module o = n [y=z] endmodule", (8, 13, 13)),
        ("module m x : [0..2]; [] x=0 & y=0 -> (x'=1); endmodule module n = m [x=y, y=x] endmodule", (3, 4, 4)),
        (
            "formula g = x; formula f = g=0;"
            "module m x : [0..1]; [] f -> (x'=1); endmodule module n = m [x=y] endmodule",
            (4, 5, 5),
        ),
        (
            "const A=1; const B=2;module m x : [0..A]; [] x<A -> (x'=x+1); endmodule module n = m [x=y, A=B] endmodule",
            (6, 8, 8),
        ),
        (
            "formula f=1; formula g=2;"
            "module m x : [0..2]; [] x<f -> (x'=x+1); endmodule module n = m [x=y, f=g] endmodule",
            (6, 8, 8),
        ),
        (
            "module m x : [0..2]; [a] x=0 -> (x'=min(0,1)); endmodule module n = m [x=y, min=max, a=b] endmodule",
            (2, 3, 3),
        ),
        ("const K = L; formula L = J+1; const J = 1; module m x : [0..L]; [] x<K -> (x'=x+1); endmodule", (3, 3, 3)),
        ("module system x : int; rate : bool; ma : [0..1]; W : [2..2]; [label] x>-2 -> (x'=x-1); endmodule", (3, 3, 3)),
        ("global g : bool; module m [alone] !g -> (g'=true); endmodule", (2, 2, 2)),
        ("const N=0; module m x : [0..1]; [] N>0 -> 1/N : (x'=mod(1,N)) + 1-1/N : true; endmodule", (1, 1, 1)),
        ("module m x : [0..1]; [] true -> 0 : (x'=5) + x : (x'=7) + 1-x : true; endmodule", (1, 1, 1)),
        ("module m x : [0..2]; [] x=0 -> 0.7 : (x'=1) + 0.3 : true + 1-0.7-0.3 : (x'=2); endmodule", (2, 2, 3)),
        ("module m x : [0..1]; [a] true -> (x'=2); endmodule module n [a] false -> true; endmodule", (1, 1, 1)),
        (
            'module m x : [-2147483648..2] init +0; [] x<2 -> +1.0 : (x\n\'=x+1); endmodule label " a " = x=1;',
            (3, 3, 3),
        ),
        (ONE + "init mod(x,2)=0 endinit", (3, 3, 3)),
        (
            "module m x : int; y : int; b : bool; endmodule init x>-2 & x<=0 & (y=7 | y=x) & (b <=> y=7) endinit",
            (4, 4, 4),
        ),
        (
            "module m "
            + "".join(f"v{n} : [0..9];" for n in range(40))
            + "[] v0<2 -> (v0'=v0+1) & (v39'=v0); endmodule",
            (3, 3, 3),
        ),
    ],
)
def test_corners_of_the_language_have_their_states_choices_and_transitions(text, expected):
    assert sizes(text) == expected


THREE = "".join(f"module {name} {name}x : bool; [a] !{name}x -> ({name}x'=true); endmodule " for name in "pqr")


@pytest.mark.parametrize(
    ("system", "first_moves"),
    [
        ("p || q || r", [("a", (0, 1, 2))]),
        ("p ||| q ||| r", [("a", (0,)), ("a", (1,)), ("a", (2,))]),
        ("p ||| q || r", [("a", (0,)), ("a", (1, 2))]),
        ("(p ||| q) |[a]| r", [("a", (0, 2)), ("a", (1, 2))]),
        ("(p || q) / {a} || r", [("", (0, 1)), ("a", (2,))]),
        ("p {a<-b} || q || r {a<-b}", [("b", (0, 2)), ("a", (1,))]),
        ("(p {a<-b} |[a]| q) || r", [("b", (0,))]),
        ("p {a<-b b<-c} || q || r {a<-b}", [("b", (0, 2)), ("a", (1,))]),
        ('"two" ||| r endsystem system "two" q || p', [("a", (0, 1)), ("a", (2,))]),
    ],
)
def test_the_system_block_decides_which_commands_fire_together(system, first_moves):
    text = f"{THREE} system {system} endsystem"
    space = model_from(text).space
    assert [space.moves[move] for move in space.move[: space.mdp.choice_start[1]]] == first_moves
    assert sizes(text)[0] == 2 ** len(first_moves) - (system == "(p ||| q) |[a]| r")


def test_states_too_wide_for_one_integer_get_the_choices_that_storm_builds():
    text = """mdp module m x : int init 0; y : int init 0; z : int init 0;
        [] x<300 -> 0.5 : (x'=x+32) + 0.5 : (y'=max(y-256,-1024)); [] z<40 -> (z'=z+1) & (x'=0); endmodule"""
    assert rounded(choices(model_from(text).space)) == rounded(call(direct.choices, text))


def test_a_dtmc_mixes_its_moves_uniformly():
    text = (
        "dtmc module m x : [0..2]; [a] x=0 -> (x'=1); [b] x=0 -> (x'=1); [] x=0 -> (x'=2); [c] x=1 -> true; endmodule"
    )
    space = model_from(text, exact=True).space
    assert list(map(fraction, space.mdp.probability[:2])) == [Fraction(2, 3), Fraction(1, 3)]
    assert np.diff(space.move_start).tolist() == [3, 1, 0]
    assert [space.action_names[action] for action in space.action] == ["", "c", ""]


@pytest.mark.parametrize("rare", ["1e-12", "1-0.999999999999", "1-(x+1)*0.999999999999", "rest"])
def test_a_rare_probability_keeps_all_its_digits(rare):
    text = "const double rest = 1-0.999999999999;"
    text += f"module m x : [0..1]; [] x=0 -> {rare} : (x'=1) + 1-1e-12 : true; endmodule"
    assert model_from(text).space.mdp.probability[1] == pytest.approx(1e-12, rel=1e-15, abs=0)


THIRDS = "module m x : [0..2];\n[] x=0 -> 0.333333 : true + 0.333333 : (x'=1) + 0.333333 : (x'=2); endmodule"


def test_a_sum_that_is_nearly_one_is_scaled_in_floating_point_and_refused_when_exact():
    assert model_from(THIRDS).space.mdp.probability[:3] == pytest.approx([1 / 3] * 3, rel=1e-15)
    with pytest.raises(InputError, match=r":2:1: .* sum to 999999/1000000, not 1, in state \(x=0\)"):
        model_from(THIRDS, exact=True)


@pytest.mark.parametrize(
    ("updates", "words"),
    [
        ("0.5 : true + 0.4 : true", "sum to 0.9, not 1"),
        ("0 : true", "sum to 0, not 1"),
        ("-0.5 : true + 1.5 : true", "negative: -0.5"),
        ("(x-1500)/(x-1500) : true", "not a number"),
        ("(x'=x+700)", r"takes x to 2200, out of its range \[0..2000\]"),
        ("(x'=mod(7, x-1500))", "mod by 0"),
        ("(x'=floor(1/(x-1500)))", "floor is inf"),
    ],
)
def test_a_fault_is_reported_with_its_line_value_and_first_state(updates, words):
    text = f"module m x : [0..2000]; [] x<2000 -> (x'=x+1);\n[] x>=1500 -> {updates}; endmodule"
    with pytest.raises(InputError, match=rf":2:\d+: .*{words}.*in state \(x=1500\)"):
        model_from(text)


@pytest.mark.parametrize(
    ("commands", "words"),
    [
        ("[] x<=0 -> (x'=x+1); [] x>0 -> (x'=3*x);", r"overflow.*x=1162261467"),
        ("[] x<0 -> (x'=x+1); [] x>=0 & x<3000 -> (x'=x+1); [a] x=3000 -> (y'=2);", r"takes y to 2.*x=3000"),
        ("[] true -> 0.5 : (x'=x+1);", r"sum to 0\.5"),
    ],
)
def test_a_fault_is_not_taken_for_too_many_states(commands, words):
    text = f"module m x : int; y : [0..1]; {commands} endmodule module n z : bool; [a] true -> (z'=true); endmodule"
    with pytest.raises(InputError, match=words):
        load_text(text, max_states=10_000)


def test_each_synchronising_command_must_sum_to_one_by_itself():
    with pytest.raises(InputError, match=r"sum to 0\.5"):
        model_from("module m x : bool; [a] true -> 0.5 : true; endmodule module n [a] true -> 2 : true; endmodule")


@pytest.mark.parametrize("listed", [[0, 1, 2, 3], [0, 1], [0, 3, 2, 1], [0, 1, 9, 2, 3], [0, 1, 2, 3, 8, 9], [5]])
def test_a_wrong_list_of_states_cannot_change_the_model(listed):
    program = parse_program("module m x : [0..9]; [] x<3 -> (x'=x+1); [] x=9 -> (x'=10); endmodule")
    space = explore(Stepper(program), {"x": np.array([0])}, {"x": np.array(listed)}, 100)
    assert (space.values["x"].tolist(), space.mdp.target.tolist()) == ([0, 1, 2, 3], [1, 2, 3, 3])


def test_the_states_are_found_without_storm_if_it_fails_but_not_if_memory_ran_out(monkeypatch):
    monkeypatch.setattr(building, "call", lambda *_, **__: call(signal.raise_signal, signal.SIGSEGV))
    assert model_from(ONE).space.values["x"].tolist() == [0, 1]
    monkeypatch.setattr(building, "call", lambda *_, **__: call(signal.raise_signal, signal.SIGKILL))
    with pytest.raises(SolverError, match="memory"):
        model_from(ONE)


def test_guards_are_decided_in_the_arithmetic_of_the_build():
    text = "module m x : [1..3]; [] x*0.1+0.2=0.3 -> (x'=2); [] x=1 & x*0.1+0.2>0.3 -> (x'=3); endmodule"
    assert model_from(text).space.values["x"].tolist() == [1, 3]
    assert model_from(text, exact=True).space.values["x"].tolist() == [1, 2]


def test_a_few_initial_states_are_found_among_very_many():
    names = [f"v{n}" for n in range(40)]
    text = f"module m {''.join(f'{name} : [0..9];' for name in names)} endmodule init {'+'.join(names)}=1 endinit"
    assert len(model_from(text).space.initial) == 40


def test_more_initial_states_than_storm_takes_are_explored_too():
    space = model_from("module m x : [0..2999]; y : [0..2]; [] y<2 -> (y'=y+1); endmodule init y=0 endinit").space
    assert (len(space.initial), space.states) == (3000, 9000)


def test_commands_that_are_looked_up_by_their_guards_get_the_choices_that_storm_builds():
    chance = random.Random(0)
    commands = [
        f"[{chance.choice('ab')}] y={y} & {chance.choice(['true', 'z', '!z'])} & x={x} -> "
        f"0.5 : (x'={chance.randrange(15)}) + 0.5 : (y'={chance.randrange(15)});"
        for x in range(15)
        for y in range(15)
        for _ in range(chance.randint(0, 3))
    ]
    text = f"mdp module m x : [0..14]; y : [0..14]; [] x=y -> (x'=14-x); {' '.join(commands)} endmodule"
    text += " module n z : bool; [a] true -> (z'=!z); endmodule"
    model = model_from(text)
    assert Stepper(model.program).guards.most_tried == 5
    assert model.space.states > 200
    assert rounded(choices(model.space)) == rounded(call(direct.choices, text))


def test_no_initial_state_is_an_error():
    with pytest.raises(InputError, match="no state satisfies"):
        model_from(ONE + "init x>2 endinit")


def test_the_limit_on_states_is_sharp():
    text = "module m x : int; [] true -> (x'=min(x+1, 9)); endmodule"
    assert load_text(text, max_states=10).space.states == 10
    with pytest.raises(LimitError, match=r"more than 9 states.*--max-states"):
        load_text(text, max_states=9)
    with pytest.raises(LimitError, match="--max-states"):
        load_text(text + " init x>=0 endinit", max_states=1000)


def test_a_deadlock_gets_a_warning():
    with pytest.warns(ResilienceWarning, match=r"\(x=1\) is a deadlock"):
        load_text(ONE)
