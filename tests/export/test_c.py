"""The C controller compiles without a warning, and decides as the Python one does."""

import ctypes
import math
import random
import re
import shutil
import subprocess
from types import SimpleNamespace

import pytest

import prism_resilience as pr
from prism_resilience.api.scheduler import controlled_by
from prism_resilience.export.c import write_c
from prism_resilience.export.c.words import comment, identifiers, prefix_for, string
from prism_resilience.language.portable import RESERVED
from prism_resilience.scheduler.controller.controller import Controller
from prism_resilience.scheduler.naming import name_choices
from prism_resilience.scheduler.saved.table import tabulate
from tests.api.models import GAMBLE, model_file
from tests.scheduler.controlling import PLANT, SAMPLES, built, optimal, paper, plant, server
from tests.scheduler.sharing import random_shared, shared
from tests.scheduler.test_real_clock import random_controlled
from tests.scheduler.test_samples import model_of

COMPILER = shutil.which("cc")
STRICT = "-std=c99 -pedantic -Wall -Wextra -Wshadow -Wconversion -Wfloat-equal -Wmissing-prototypes -Werror"
needs_compiler = pytest.mark.skipif(not COMPILER, reason="there is no C compiler")

AWKWARD = """mdp
module m
  switch : [-2..2] init 0;
  _Errno : bool;
  [] switch=0 -> (switch'=-2);
  [go] switch=-2 -> 1/2 : (switch'=0) + 1/2 : (_Errno'=!_Errno);
  [go] switch=-2 -> (switch'=2);
  [GO] switch=-2 -> 1/4 : (switch'=0) + 3/4 : true;
  [] switch=2 -> 1/9 : (switch'=0) + 8/9 : true;
endmodule
label "error" = switch=-2;
label "operational" = switch>=0;
rewards "cost" true : 1/3; endrewards
rewards "payoff" switch=0 : 1; endrewards
"""


class Memory(ctypes.Structure):
    _fields_ = [("counts", ctypes.c_long * 5), ("spent", ctypes.c_double)]


def compiled(controlled, folder):
    write_c(controlled, folder / "unit.c")
    flags = [*STRICT.split(), "-shared", "-fPIC", "-nostdlib", "-fno-stack-protector"]
    subprocess.run([COMPILER, *flags, "unit.c", "-o", "unit.so"], cwd=folder, check=True)
    library = ctypes.CDLL(str(folder / "unit.so"))
    library.unit_action_name.restype, library.unit_repair_spent.restype = ctypes.c_char_p, ctypes.c_double
    for function in (library.unit_choose, library.unit_advise):
        function.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_double, ctypes.c_double]
    return library


@needs_compiler
@pytest.mark.parametrize(
    "make",
    [
        paper,
        server,
        lambda: plant(True),
        lambda: optimal(built(AWKWARD), 1, "0.95"),
        lambda: optimal(built(AWKWARD), 1, 1),
        lambda: optimal(built(GAMBLE), 1, "0.5"),
        lambda: shared(built(PLANT, False, N=2, leak="1/8"), "0.7"),
        lambda: random_shared(3),
    ],
    ids=["paper", "server", "exact", "awkward", "sure", "no choice", "shared plans", "random plans"],
)
def test_c_and_python_make_the_same_decisions(make, tmp_path):
    """Along runs of the model, with costs that are told, actions that are overridden and steps that are left out."""
    controlled, dice, memory = make(), random.Random(1), Memory()
    library, python, space = compiled(controlled, tmp_path), Controller(tabulate(controlled)), controlled.repair.space
    names = name_choices(controlled.model.program, space)
    number = {name.decode(): k for k in range(99) if (name := library.unit_action_name(k)) is not None}
    state, decided = 0, 0
    for _ in range(1500):
        values, chance = space.valuation(state), dice.random()
        spent = dice.choice([None] * 12 + [round(dice.uniform(0, 1.3 * float(controlled.bound)), 2)])
        python._dice = SimpleNamespace(random=lambda chance=chance: chance)
        asked = ctypes.byref(memory), (ctypes.c_long * len(values))(*values.values()), -1 if spent is None else spent
        advice, action = library.unit_advise(*asked, chance), library.unit_choose(*asked, chance)
        try:
            chosen = python.choose(values, spent=spent)
        except pr.InputError as error:
            assert advice == action == (-1 if "unknown state" in str(error) else -2)
            state, memory = int(space.initial[0]), Memory()
            python.reset()
            continue
        assert advice == action == number[chosen]
        if dice.random() < 0.1:
            python.override(chosen := dice.choice(names.offered(state)))
            assert library.unit_override(asked[0], number[chosen]) == number[chosen]
        so_far = python.repair_spent
        assert library.unit_repair_spent(asked[0]) == pytest.approx(-1 if so_far is None else float(so_far))
        choice = space.mdp.choice_start[state] + names.offered(state).index(chosen)
        branches = slice(*space.mdp.branch_start[choice : choice + 2])
        state = int(dice.choices(space.mdp.target[branches], list(map(float, space.mdp.probability[branches])))[0])
        state, decided = state if dice.random() < 0.9 else dice.randrange(space.states), decided + 1
    assert decided > 1000


@needs_compiler
def test_two_controllers_link_into_one_program_by_their_declarations(tmp_path):
    source = model_file(tmp_path, AWKWARD, "a *??" + ".prism")
    pr.synthesize(source, 1, 1, export=[tmp_path / "1st try.c", tmp_path / "other.c"])
    (tmp_path / "main.c").write_text(
        """#include <stdio.h>
        #define CONTROLLER_1ST_TRY_DECLARATIONS_ONLY
        #include "1st try.c"
        #define OTHER_DECLARATIONS_ONLY
        #include "other.c"
        int main(void) {
            other_memory memory = {0};
            other_state state = {.switch_ = -2, .v_Errno = 0}, nowhere = {.switch_ = 1, .v_Errno = 0};
            printf("%d ", other_override(&memory, 0) == OTHER_NOT_OFFERED);
            printf("%d ", other_choose(&memory, &nowhere, OTHER_NOT_TOLD, 0.5) == OTHER_UNKNOWN_STATE);
            printf("%d ", other_choose(&memory, &state, OTHER_NOT_TOLD, 1.0) == OTHER_BAD_NUMBER);
            printf("%d ", other_choose(&memory, &state, 2.0 / 3, 0.5) == OTHER_DO_GO_M_3);
            return puts(controller_1st_try_action_name(CONTROLLER_1ST_TRY_DO_GO_M_3)) < 0;
        }"""
    )
    subprocess.run([COMPILER, *STRICT.split(), "-O2", "main.c", "1st try.c", "other.c"], cwd=tmp_path, check=True)
    assert subprocess.check_output([tmp_path / "a.out"], text=True) == "1 1 1 1 go@m.3\n"


KEYWORDS = "char8_t char16_t char32_t co_await co_return co_yield concept requires consteval typeof nullptr linux NULL"


@pytest.mark.parametrize(("compiler", "standard"), [("cc", "c99"), ("cc", "gnu2x"), ("c++", "gnu++20")])
def test_a_variable_may_be_named_like_a_keyword_or_any_word_of_the_file(compiler, standard, tmp_path):
    if not shutil.which(compiler):
        pytest.skip(f"there is no {compiler}")
    write_c(optimal(built(AWKWARD), 1, 1), tmp_path / "unit.c")
    words = {*re.findall(r"\b[A-Za-z]\w*", (tmp_path / "unit.c").read_text()), *KEYWORDS.split()}
    variables = " ".join(f"{word} : bool;" for word in sorted(words - RESERVED - {"switch", "m"}))
    assert "UNIT_NOT_TOLD : bool" in variables
    write_c(optimal(built(AWKWARD.replace("module m", f"module m {variables}")), 1, 1), tmp_path / "unit.c")
    (tmp_path / "user.c").write_text('#define UNIT_DECLARATIONS_ONLY\n#include "unit.c"\n')
    language = "c++" if compiler == "c++" else "c"
    flags = ["-x", language, f"-std={standard}", "-pedantic", "-Wall", "-Wextra", "-Werror", "-fsyntax-only"]
    subprocess.run([compiler, *flags, "unit.c", "user.c"], cwd=tmp_path, check=True)


def test_names_and_text_cannot_break_out():
    assert identifiers(["a[0]", "a_0", "int", "int_", "_x", "é"]) == ["a_0", "a_0_", "int_", "int__", "v_x", "v"]
    assert [prefix_for(stem) for stem in ("My-Plant", "2", "é")] == ["my_plant", "controller_2", "controller"]
    assert comment("*/ /* ??/ \\\n") == "* / / * ? ?/ <U+005C><U+000A>"
    assert string('"\\??/é1') == r'"\042\134\077\077/\303\2511"'


class TimedMemory(ctypes.Structure):
    _fields_ = [("counts", ctypes.c_long * 6), ("amounts", ctypes.c_double * 4)]


def timed_controlled(folder, case):
    if isinstance(case, int):
        return random_controlled(folder, case)[1]
    return controlled_by(pr.load_scheduler(model_of(case), SAMPLES / case))


@needs_compiler
@pytest.mark.parametrize("case", [0, 1, 2, 3, "callout-v2-lumps.json", "machine-v2-clockless.json"])
def test_c_and_python_decide_alike_in_continuous_time(case, tmp_path):
    controlled = timed_controlled(tmp_path, case)
    library = compiled(controlled, tmp_path)
    library.unit_choose.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_double, ctypes.c_int, ctypes.c_double]
    library.unit_until.restype = library.unit_let_through.restype = ctypes.c_double
    python = Controller(tabulate(controlled))
    timed = controlled.scheduler.clock.uniformised.timed
    space = timed.jumps.space
    names = name_choices(timed.program, space)
    number = {name.decode(): k for k in range(99) if (name := library.unit_action_name(k)) is not None}
    dice = random.Random(1)
    memory = ctypes.byref(TimedMemory())

    def successor(choice):
        branches = slice(*space.mdp.branch_start[choice : choice + 2])
        return dice.choices(space.mdp.target[branches], space.mdp.probability[branches])[0]

    state = 0
    now = 0.0
    after = None
    repairs = 0
    for _ in range(400):
        values = timed.source.valuation(state)
        chance = dice.random()
        python._dice.random = lambda chance=chance: chance
        told = -1 if after is None else number.get(after, -2)
        action = library.unit_choose(memory, (ctypes.c_long * len(values))(*values.values()), now, told, chance)
        chosen = python.choose(values, time=now, after=after)
        spent = python.repair_spent
        repairs += spent is not None
        assert library.unit_repair_spent(memory) == pytest.approx(-1 if spent is None else float(spent))
        after = None
        if not timed.rate[state]:
            assert action == number[chosen]
            state = successor(space.choice_start[state] + names.offered(state).index(chosen))
            continue
        until = library.unit_until(memory)
        shares = {name: library.unit_let_through(memory, number[name]) for name in number}
        coins = {name for name, share in shares.items() if 0 < share < 1}
        assert action == len(number)
        assert {name for name, share in shares.items() if not share} == python.held - coins
        assert coins or (math.inf if until < 0 else until) == pytest.approx(python.until)
        now += dice.expovariate(timed.rate[state])
        if now >= python.until:
            now = python.until * (1 + 1e-15)
        elif (there := successor(space.choice_start[state])) < timed.source.states:
            state, after = there, ""
        elif (due := names.offered(there)[0]) not in python.held:
            state, after = successor(space.choice_start[there]), due
        else:
            after = ""
    assert repairs
