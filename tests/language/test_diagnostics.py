import random
import re

import pytest

from prism_resilience.errors import InputError, LimitError
from prism_resilience.language.table import load_table, make_table
from prism_resilience.loading import load_text, parse_program
from prism_resilience.resources import bundled
from tests.language.test_printing import EVERYTHING
from tests.support import model_from, quiet

MODEL = """mdp
const int N = 3;
module m
  x : [0..N] init 0;
  y : [0..N];
  [go] x<N -> 0.5 : (x'=x+1) & (y'=1) + 0.5 : true;
  [] x=N -> (x'=0) & (y'=0);
endmodule
label "up" = x=0;
rewards "r"
  x=0 : 1;
endrewards
"""


def message(text, **constants):
    with pytest.raises(InputError) as caught:
        parse_program(text, "m.prism", constants)
    return str(caught.value)


def test_an_error_shows_file_line_column_caret_and_mend():
    assert message(MODEL.replace("(x'=0)", "(x=0)")).splitlines() == [
        "m.prism:7:14: the prime (') after x is missing",
        "      [] x=N -> (x=0) & (y'=0);",
        "                 ^",
        "Write (x'=...).",
    ]


@pytest.mark.parametrize(
    ("old", "new", "place", "words"),
    [
        ("= 3;", "= 3", "2:16", "semicolon is missing"),
        ("init 0;", "init 0", "4:20", "semicolon is missing"),
        ("true;", "true", "6:51", "semicolon is missing"),
        (": 1;", ": 1", "11:10", "semicolon is missing"),
        ("(y'=0)", "(y=0)", "7:23", "prime"),
        ("(x'=0) & (y'=0)", "(x=0)", "7:14", "prime"),
        ("(x'=0) &", "(x'=0) +", "7:20", "with '&'"),
        ("(x'=x+1) &", "(x'=x+1) +", "6:30", "with '&'"),
        ("+ 0.5 : true", "& 0.5 : true", "6:39", "'+' between branches"),
        ("+ 0.5 : true", "\n0.5 : true", "7:1", "'+' between two branches"),
        ("(x'=0) & (y'=0)", "(x'=0 & y'=0)", "7:21", "own brackets"),
        ("(x'=0) & (y'=0)", "x'=0", "7:13", "needs brackets"),
        ("0.5 : (x", "0.5 (x", "6:19", "':' after the probability"),
        ("0.5 : (x", "0,5 : (x", "6:16", "decimal point"),
        ("x=N ->", "x=N =>", "7:10", "arrow"),
        ("x=N ->", "x==N ->", "7:7", "Write '='"),
        ("x=N ->", "x=N and y=0 ->", "7:10", "Write '&'"),
        ("x=N ->", "(x=N ->", "7:6", "never closed"),
        ("[] x=N", "x=N", "7:3", "starts with its action"),
        ("mdp", "mdp /* why */", "1:5", "//"),
        ("module m", "modul m", "3:1", "Did you mean 'module'"),
        ("endmodule", "", "9:1", "'endmodule' is missing"),
        ("endrewards", "", "11:11", "'endrewards' is missing"),
        ("const int", "int", "2:1", "starts with 'const'"),
        ("y : [0..N]", "y : double", "5:7", "cannot be a double"),
        ("y : [0..N]", "init : [0..N]", "5:3", "keyword"),
        ('"up"', "\u201cup\u201d", "9:7", "U+201C left double quotation mark"),
        ("x'=0", "x\u2019=0", "7:15", "Write ' in its place"),
        ("x=N ->", "x=N \u2192", "7:10", "Write -> in its place"),
        ("x=N ->", "x=N \u2013>", "7:10", "en dash"),
        ("x<N", "x<n", "6:10", "Did you mean 'N'"),
        ("x+1", "flor(x)", "6:25", "Did you mean 'floor'"),
        ("x+1", "log(x)", "6:25", "two arguments"),
        ("x+1", "x/2", "6:25", "must be an int"),
        ("x+1", "mod(x, 2.0)", "6:32", "must be an int"),
        ("x<N", "0<x<N", "6:8", "a<x & x<b"),
        ("x<N", "x", "6:8", "guard must be a bool"),
        ("x+1", "x>0 ? 1 : true", "6:35", "other branch"),
        ("const int N = 3;", "formula N = M; formula M = N;", "2:9", "N -> M -> N"),
        ("N = 3", "N = x", "2:15", "must be constant"),
        ("N = 3", "N = mod(3, 0)", "2:15", "mod by 0"),
        ("init 0", "init 4", "4:19", "out of its range [0..3]"),
        ("y : [0..N]", "y : [N..0]", "5:3", "empty"),
        ("y : [0..N];", "y : [0..N]; N : bool;", "5:15", "declared twice, first in line 2"),
        ("(y'=1)", "(x'=1)", "6:33", "assigned twice"),
        ("(y'=1)", "(N'=1)", "6:33", "not a variable"),
        ("x=0 : 1", "[goo] x=0 : 1", "11:3", "Did you mean 'go'"),
        ("label", "init y=0 endinit label", "4:19", "init ... endinit"),
        ("label", "dtmc label", "9:1", "second model type"),
        ("label", "module n [] true -> (x'=1); endmodule label", "9:22", "belongs to module m"),
        ("label", "global g : bool; module n [go] true -> (g'=true); endmodule label", "9:41", "global variable g"),
        ("label", "module n = m [x=u] endmodule label", "9:8", "must rename m's variable 'y'"),
        ("label", "module n = m [x=u, y=v, x=w] endmodule label", "9:25", "renamed twice"),
        ("label", "module n = mm [x=u] endmodule label", "9:12", "Did you mean 'm'"),
        ("label", "module n = n [x=u] endmodule label", "9:12", "renaming of itself"),
        ("label", "system m || m endsystem label", "9:13", "appears twice"),
        ("label", "module n endmodule system m endsystem label", "9:20", "module n does not appear"),
        ("label", "system m / {stop} endsystem label", "9:13", "unknown action 'stop'"),
        ("label", 'system "s" m || "s" endsystem label', "9:17", "appears twice"),
        ("mdp", "ctmdp", "1:1", "(ctmdp)"),
        ("mdp", "smg player p m endplayer", "1:1", "(smg)"),
        ("mdp", "observables x endobservables", "1:1", "(pomdp)"),
        ("y : [0..N]", "y : clock", "5:7", "(pta)"),
        ("0.5 : (x", "[0.4, 0.6] : (x", "6:15", "interval"),
    ],
)
def test_a_mistake_is_named_at_its_place(old, new, place, words):
    found = message(MODEL.replace(old, new, 1))
    assert found.startswith(f"m.prism:{place}: ")
    assert words in found


def test_all_independent_errors_come_at_once_and_no_others():
    text = MODEL.replace("x<N", "xx<N").replace("(y'=0)", "(y'=true)").replace("x=0 : 1", "x=0 : (unknown+1)*2")
    assert re.findall(r"m\.prism:(\d+)", message(text)) == ["6", "7", "11"]


def test_a_flood_of_errors_is_cut_short():
    found = message(MODEL + "".join(f"formula f{n} = unknown{n};\n" for n in range(500)))
    assert (found.count("unknown name"), found.splitlines()[-1]) == (50, "... and more errors.")


OPEN = "const int N; const double p; const bool b; const K = 1; module m x : [0..N]; endmodule"


def test_every_missing_constant_that_is_read_is_named():
    assert "--const N=...,b=..." in message(OPEN + ' label "b" = b;', p=0.5)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"n": 1}, "Did you mean 'N'"),
        ({"K": 2}, "already has a value"),
        ({"N": "0.5"}, "whole number"),
        ({"N": 2**31}, "whole number"),
        ({"N": True}, "whole number"),
        ({"b": 1}, "true or false"),
        ({"p": "1/0"}, "a number"),
        ({"p": float("nan")}, "a number"),
        ({"p": "0.5; formula"}, "a number"),
    ],
)
def test_a_wrong_constant_is_refused(given, words):
    assert words in message(OPEN, **{"N": 1, "p": 0.5, "b": True} | given)


def guarded(guard, definitions=""):
    return f"{definitions} module m x : [0..2]; [] {guard} -> (x'=1); endmodule"


def doubling(levels):
    return "formula f0 = x;" + "".join(f"formula f{n + 1} = max(f{n}, f{n});" for n in range(levels))


@pytest.mark.parametrize(
    "text",
    [
        guarded("(" * 500 + "x=0" + ")" * 500),
        guarded("(x=2 | " * 3000 + "x=0" + ")" * 3000),
        guarded("|".join(f"x={3 * n}" for n in range(5000))),
        guarded("x=2 ? false : " * 2500 + "x=0"),
        guarded("f2500=0", "formula f0 = x;" + "".join(f"formula f{n + 1} = -f{n};" for n in range(2500))),
        guarded("f20=0", doubling(20)),
        guarded("mod(" * 30 + "x-3" + ", 3)" * 30 + "=0"),
    ],
    ids=["brackets", "nesting", "disjunction", "cases", "formulas", "doubling", "mods"],
)
def test_large_expressions_work(text):
    assert model_from(text).space.values["x"].tolist() == [0, 1]


@pytest.mark.parametrize(
    "text",
    [guarded("(" * 100_000 + "x=0" + ")" * 100_000), guarded("f99=0", doubling(99)), guarded("x<1e999999999")],
    ids=["brackets", "doubling", "exponent"],
)
def test_what_is_past_a_limit_is_refused(text):
    with pytest.raises(LimitError, match="limit"):
        parse_program(text)


def test_the_cached_table_is_the_grammars(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    made = load_table()
    (saved,) = tmp_path.glob("*/*.json")
    assert load_table() == made
    saved.write_text(saved.read_text()[:100])
    assert load_table().rules == make_table((bundled("grammars") / "prism.lark").read_text()).rules


def mutated(text, chance):
    pieces = re.findall(r"\w+|\s+|.", re.sub("//.*", "", text))
    for _ in range(chance.randint(1, 2)):
        place = chance.randrange(len(pieces))
        other = chance.choice([*pieces, "0", "-", "1e9", "/0", "\u2212", '"', "'", "true", "mod", "init", "^"])
        pieces[place] = chance.choice(["", other, other + pieces[place], pieces[place] + other])
    return "".join(pieces)


def test_a_mutated_model_builds_or_is_refused_with_our_error():
    studies = [path.read_text() for path in sorted(bundled("case_studies").rglob("*.prism"))]
    texts = [re.sub(r"(const( int)? \w+)\s*;", r"\1 = 2;", text) for text in [MODEL, EVERYTHING, *studies]]
    chance, built = random.Random(1), 0
    for _ in range(400):
        try:
            with quiet():
                load_text(mutated(chance.choice(texts), chance), max_states=2000, exact=chance.random() < 0.2)
        except InputError:
            continue
        built += 1
    assert 20 < built < 380
