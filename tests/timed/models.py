"""Continuous-time models with known answers, and random ones."""

import random

import prism_resilience as pr

# One decision, at the moment of failure: a slow, full repair, or a quick patch that leaves half the speed.
ONE_SHOT = """ma
const double k;
module machine
  s : [0..4];
  <>       s=0 | s=4 -> k*0.1 : (s'=1);
  [repair] s=1 -> (s'=2);
  [patch]  s=1 -> (s'=3);
  <>       s=2 -> k*0.5 : (s'=0);
  <>       s=3 -> k*2 : (s'=4);
endmodule
label "error" = s=1;
label "operational" = s=0 | s=4;
rewards "payoff" s=0 : 1; s=4 : 0.5; endrewards
"""

# The same decision after a diagnosis of random length, so that the best one depends on the clock.
DIAGNOSE = """ma
const double k;
module machine
  s : [0..5];
  <>       s=0 | s=5 -> k*0.1 : (s'=1);
  <>       s=1 -> k : (s'=2);
  [repair] s=2 -> (s'=3);
  [patch]  s=2 -> (s'=4);
  <>       s=3 -> k*0.5 : (s'=0);
  <>       s=4 -> k*2 : (s'=5);
endmodule
label "error" = s=1;
label "operational" = s=0 | s=5;
rewards "payoff" s=0 : 1; s=5 : 0.5; endrewards
"""

HOLD_BACK = """ctmc
module machine
  s : [0..2];
  [fail]   s!=1 -> 0.1 : (s'=1);
  [repair] s=1 -> 0.5 : (s'=0);
  [patch]  s=1 -> 2 : (s'=2);
endmodule
label "operational" = s!=1;
rewards "payoff" s=0 : 1; s=2 : 0.5; endrewards
rewards "both" true : 1; [patch] true : 1/2; endrewards
"""

# A repair in two stages, the first of which may be very fast, or free.
STAGES = """ctmc
const double first;
module unit
  s : [0..2];
  []      s=0 -> 1e-5 : (s'=1);
  [start] s=1 -> first : (s'=2);
  [retry] s=2 -> 0.25 : true;
  [end]   s=2 -> 0.5 : (s'=0);
endmodule
label "operational" = s=0;
rewards "fees" [retry] true : 1.5; endrewards
rewards "both" true : 1; [retry] true : 1.5; endrewards
"""

CALL_OUTS = """ma
module unit
  s : [0..5];
  <>      s=0 -> 0.05 : (s'=1);
  []      s=1 -> (s'=2);
  [reset] s=2 -> (s'=3);
  [swap]  s=2 -> (s'=4);
  <>      s=3 -> 1.2 : (s'=0) + 1.8 : (s'=2);
  <>      s=4 -> 2.5 : (s'=5);
  <>      s=5 -> 0.2 : (s'=0);
endmodule
label "error" = s=1;
label "operational" = s=0 | s=5;
rewards "cost" [reset] true : 1; [swap] true : 2; endrewards
rewards "both" true : 1; [reset] true : 1/4; [swap] true : 1/2; endrewards
rewards "payoff" s=0 : 1; s=5 : 0.25; endrewards
"""

TWO_FAULTS = """ctmc
module unit
  s : [0..2];
  [] s=0 -> 0.09 : (s'=1) + 0.01 : (s'=2);
  [] s=1 -> 2 : (s'=0);
  [] s=2 -> 0.1 : (s'=0);
endmodule
label "operational" = s=0;
"""


def loaded(folder, text, **constants):
    path = folder / f"model{len(list(folder.iterdir()))}.prism"
    path.write_text(text)
    return pr.load(path, constants)


def random_model(seed):
    """A ctmc with control or an ma, with free states, lumps, rates of cost or both. Returns it with its keywords."""
    dice = random.Random(seed)
    is_ma, up, size = dice.random() < 0.5, dice.randint(1, 2), dice.randint(4, 6)
    lumps, accrues = dice.choice([(False, True), (False, True), (True, True), (True, False)])
    commands, cost, payoff, actions = [], [], [], set()
    for state in range(size):
        instant = is_ma and up <= state < size - 1 and dice.random() < 0.5
        for action in dice.sample("abc", dice.randint(1, 3) if state >= up else 1):
            # Instant steps lead onwards, so that time passes.
            targets = [t for t in range(size) if (t > state or t < up if instant else state >= up or t >= up)]
            first, second = dice.choice(targets), dice.choice(targets)
            rates = (0.25, 0.75) if instant else (dice.choice([0.2, 0.5, 1]), dice.choice([0.1, 1]))
            head = "<>" if is_ma and not instant else f"[{action}]"
            commands.append(f"{head} s={state} -> {rates[0]} : (s'={first}) + {rates[1]} : (s'={second});")
            actions.add(head.strip("[]<>"))
            if lumps and dice.random() < 0.5:
                cost.append(f"[{head.strip('[]<>')}] s={state} : {dice.choice([0.5, 1])};")
            if dice.random() < 0.15:
                payoff.append(f"[{head.strip('[]<>')}] s={state} : 0.5;")
        cost += [f"s={state} : {dice.choice([0, 0.5, 1, 1, 2])};"] * accrues
        payoff += [f"s={state} : {1 / (1 + 2 * state)};"] * (state < up)
    error = dice.choice([f"s>={up}", f"s>={up}", f"s={up} | s={size - 1}"])
    text = f"""{"ma" if is_ma else "ctmc"}
        module m s : [0..{size - 1}]; {" ".join(commands)} endmodule
        label "operational" = s<{up}; label "error" = {error};
        rewards "cost" {" ".join(cost)} endrewards rewards "payoff" {" ".join(payoff)} endrewards"""
    control = None if is_ma else dice.sample(sorted(actions), dice.randint(0, min(2, len(actions))))
    return text, {"control": control, "nested_errors": "absorb"}


def random_trade_off(seed):
    """An ma in which quick repairs end where less is earned. It may have lumps, free states and two end components."""
    dice = random.Random(seed)
    commands, cost = [], ["s!=5 : 1;" if dice.random() < 0.3 else "true : 1;"]
    apart = dice.random() < 0.4
    for state in range(3):
        target = 8 if apart and state == 2 else dice.choice([3, 4, 5])
        commands.append(
            f"<> s={state} -> {dice.choice([0.1, 0.3])} : (s'={target}) + 0.05 : (s'={target if apart else 3});"
        )
    for action, state, target in (("a", 4, 6), ("b", 4, 7), ("c", 4, 5), ("a", 9, 6), ("b", 9, 7)):
        commands.append(f"[{action}] s={state} -> 0.9 : (s'={target}) + 0.1 : (s'={dice.choice([3, 5, 7])});")
    commands += [
        f"<> s=3 -> {dice.choice([1, 3])} : (s'=4) + 0.5 : (s'=0);",
        f"<> s=5 -> 2 : (s'={dice.choice([4, 9])}) + 0.5 : (s'=1);",
        f"<> s=6 -> 0.6 : (s'=0) + {dice.choice([0.3, 2])} : (s'={dice.choice([4, 9])});",
        f"<> s=7 -> 3 : (s'={dice.choice([1, 2])}) + 0.3 : (s'=3);",
        "<> s=8 -> 4 : (s'=2);",
    ]
    cost += [f"[{dice.choice('abc')}] true : {dice.choice([0.25, 0.5])};"] * (dice.random() < 0.4)
    text = f"""ma
        module m s : [0..9]; {" ".join(commands)} endmodule
        label "operational" = s<3;
        rewards "cost" {" ".join(cost)} endrewards rewards "payoff" s=0 : 1; s=1 : 0.5; s=2 : 0.4; endrewards"""
    return text, {}
