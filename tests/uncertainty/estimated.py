"""Small models whose numbers are estimates: some with closed forms, and seeded random ones."""

import random

RETRY = """mdp
const double q = 0.5;
module system
  s : [0..4];
  []      s=0 -> (s'=1);
  []      s=1 -> (s'=2);
  [alpha] s=2 -> (s'=3);
  [beta]  s=2 -> q : (s'=4) + 1-q : true;
  []      s>2 -> true;
endmodule
label "error" = s=1;
label "operational" = s>2;
rewards "cost" s=2 : 1; endrewards
rewards "payoff" s=4 : 1; endrewards
"""
RETRY_RULES = """[[rule]]
when = "repair_spent=1"
choose = { beta = 0.5, alpha = 0.5 }
[[rule]]
when = "true"
choose = "beta"
"""
"""With a bound of 2 they miss with (1-q)^2 / 2, and their availability is q + (1-q) / 2."""

SEESAW = """dtmc
const double x = 0.45;
module system
  s : [0..2];
  [] s=0 -> 0.1 : (s'=1) + 0.9 : true;
  [] s=1 -> x : (s'=2) + 1-x : true;
  [] s=2 -> 1-x : (s'=0) + x : true;
endmodule
label "operational" = s=0;
"""
"""Two steps suffice with x (1-x)."""

VALLEY = """dtmc
const double x = 0.3;
const double succeeds = 0.5 + 3*(x-0.43)*(x-0.43);
module system
  up : bool init true;
  [] up  -> 0.1 : (up'=false) + 0.9 : true;
  [] !up -> succeeds : (up'=true) + 1-succeeds : true;
endmodule
label "operational" = up;
"""

MACHINE = """ctmc
const double life = 100;
const double mending = 2;
module machine
  up : bool init true;
  [] up -> 1/life : (up'=false);
  [] !up -> 1/mending : (up'=true);
endmodule
label "operational" = up;
"""

RANGES = {"a": (0.2, 0.6), "b": (0.3, 0.8)}
ESTIMATES = {"a": 0.4, "b": 0.5}
CHANCES = (
    *("a", "b", "1-a", "a*b", "pow(1-a, 2)", "a/(a+b)", "4*a*(1-a)*0.9", "min(a, b)", "max(a, 1-b)", "0.3", "c"),
    *("pow(b, s+1)", "pow(0.5, a)", "(a>0.45 ? a : b)", "(s>2 ? a : b/2)", "0.15/a", "log(1+b, 3)"),
)
"""Each lies strictly between 0 and 1 throughout the ranges."""
_HEAD = "const double a;\nconst double b;\nconst double c = (a+b)/2;\n"


def random_discrete(seed):
    """State 0 and 1 work, and a second module moves along with some steps. Some steps of a repair are free."""
    dice = random.Random(seed)
    kind = dice.choice(["mdp", "mdp", "dtmc"])
    lines = []
    for s in range(5):
        for action in ("x", "y")[: 1 + (s > 1 or dice.random() < 0.5)]:
            p, q = dice.choices(CHANCES, k=2)
            forward = s - 1 if s > 1 else dice.randrange(2, 5)
            one, other = dice.randrange(5), dice.randrange(5)
            lines.append(
                f"[{action}] s={s} -> {p} : (s'={forward}) + (1-({p}))*({q}) : (s'={one})"
                f" + (1-({p}))*(1-({q})) : (s'={other});"
            )
    p = dice.choice(CHANCES)
    costs = " ".join(f"s={s} : {dice.choice([0, 1, 1, 2]) if s > 2 else 1};" for s in range(2, 5))
    return (
        f"{kind}\n{_HEAD}module main\ns : [0..4];\n" + "\n".join(lines) + "\nendmodule\n"
        f"module other\nt : bool;\n[x] true -> {p} : (t'=!t) + 1-({p}) : true;\nendmodule\n"
        f'label "operational" = s<2;\nrewards "cost" {costs} endrewards\n'
        'rewards "payoff" s=0 : 1; s=1 & t : b; endrewards\n'
    )


def random_continuous(seed, *, lumps=False):
    """The action y can be held back. In one state of a repair no cost may accrue."""
    dice = random.Random(seed)
    lines = []
    for s in range(5):
        p, q, r = dice.choices(CHANCES, k=3)
        forward = s - 1 if s > 1 else dice.randrange(2, 5)
        lines.append(f"[x] s={s} -> 2*({p}) : (s'={forward}) + ({q})/2 : (s'={dice.randrange(5)});")
        if s > 1:
            lines.append(f"[y] s={s} -> 1/(2*({r})+0.5) : (s'=1) + {q} : (s'={dice.randrange(5)});")
    costs = f"s=2 : 1; s=3 : 2; s=4 : {dice.choice([0, 1])};" + " [y] true : 0.75;" * lumps
    return (
        f"ctmc\n{_HEAD}module main\ns : [0..4];\n" + "\n".join(lines) + "\nendmodule\n"
        f'label "operational" = s<2;\nrewards "cost" {costs} endrewards\n'
        'rewards "payoff" s=0 : 1; s=1 : b/4; endrewards\n'
    )


def random_rules(seed, actions, spent):
    """They toss a coin, and read the clock."""
    dice = random.Random(seed)
    first, second = dice.sample(actions, 2)
    return (
        f'[[rule]]\nwhen = "repair_spent>={spent} & s!={dice.randrange(2, 5)}"\nchoose = "{first}"\n'
        f'[[rule]]\nwhen = "s=3"\nchoose = {{ {first} = 0.3, {second} = 0.7 }}\n'
        f'[[rule]]\nwhen = "s>1"\nchoose = "{second}"\n'
        f'[[rule]]\nwhen = "true"\nchoose = "{actions[0]}"\n'
    )
