"""Random models as PRISM files, their certificates, and the checker's verdict on those."""

import json
from fractions import Fraction
from itertools import islice

import numpy as np

import prism_resilience as pr
from prism_resilience.certificate import check
from tests.random_promises import agreement
from tests.support import quiet


def mixed(seed, **fixed):
    """The bits of the seed switch the features on."""
    features = {"terms": 1 + seed % 2, "classes": seed & 2 > 0, "signed": seed & 4 > 0, "timed": seed & 8 > 0}
    return agreement(seed, **features | {"nested": seed & 16 > 0} | fixed)


def text_of(drawn):
    steps = [(s, action) for s, own in enumerate(drawn.sketch.choices) for action in "abcdefgh"[: len(own)]]
    text = drawn.sketch.text
    for name, amounts in (("earned", drawn.payoff), ("time", drawn.duration or ())):
        items = "".join(f"  [{action}] s={s} : {each};\n" for (s, action), each in zip(steps, amounts, strict=False))
        text += f'rewards "{name}"\n{items}endrewards\n' * bool(items)
    return text


def keywords_of(drawn):
    def condition(term):
        return "" if term.errors is None else " | ".join(f"s={s}" for s in term.errors) + ": "

    return {
        "require": [f"{condition(term)}{term.bound} @ {term.threshold}" for term in drawn.terms],
        "payoff": "earned",
        "payoff_in": "all",
        "duration": "time" if drawn.duration else None,
        "nested_errors": "absorb",
        "pooled": drawn.pooled,
    }


def certified(folder, text, *arguments, **keywords):
    """The result, the model's path and the certificate."""
    path = folder / "model.prism"
    path.write_text(text)
    with quiet():
        result = pr.synthesize(path, *arguments, certificate=folder / "proof", **keywords)
    return result, path, json.loads((folder / "proof" / "certificate.json").read_text())


def objection(path, certificate, **changed):
    """Why the checker rejects the certificate with these entries in its claim, or None if it does not."""
    try:
        check.check(str(path), certificate | {"claim": certificate["claim"] | changed})
    except check.NotProven as reason:
        return str(reason)
    return None


def with_threshold(certificate, threshold):
    """The requirements, with another threshold for the first."""
    first, *others = certificate["claim"]["requirements"]
    return [first | {"threshold": float(threshold), "threshold_exact": str(Fraction(threshold))}, *others]


def availability_of(drawn, certificate):
    """Of the certificate's scheduler, read as the manual describes it, from the limit of its chain.

    In these models Storm has a state's choices in the order of their letters.
    """
    scheduler = certificate["scheduler"]
    names = certificate["states"]["s"]
    size = len(names)

    def rows(table, key):
        pairs = zip(table[key], table["chance"], strict=True)
        return [list(islice(pairs, length)) for length in table["length"]]

    options = rows(scheduler["options"], "choice")
    errors = [node for node in scheduler["nodes"] if node < size and drawn.sketch.kinds[names[node]] == "e"]
    draws = dict(zip(errors, rows(scheduler["draws"], "plan"), strict=True))
    counted = {
        (int(each["spent"]), plan, state): option
        for each in scheduler["counted"]
        for plan, state, option in zip(each["plan"], each["state"], each["option"], strict=True)
    }
    nodes = [(names.index(0), "idle", None)]
    moves, payoff, time = np.zeros((200, 200)), np.zeros(200), np.zeros(200)
    for row, (state, memory, drawn_plan) in enumerate(nodes):
        starts = memory == "idle" and state in draws
        spent = 0 if starts else memory
        for plan, share in draws[state] if starts else [(drawn_plan, 1)]:
            option = scheduler["uncounted"][state + size * (spent != "idle")]
            for choice, coin in options[counted.get((spent, plan, state), counted.get((spent, -1, state), option))]:
                cost, branches = drawn.sketch.choices[names[state]][choice]
                number = sum(map(len, drawn.sketch.choices[: names[state]])) + choice
                payoff[row] += share * coin * drawn.payoff[number]
                time[row] += share * coin * (drawn.duration[number] if drawn.duration else 1)
                for target, chance in branches.items():
                    after = ("idle", None)
                    if spent != "idle" and drawn.sketch.kinds[target] != "o":
                        is_late = spent == "late" or spent + cost > int(scheduler["horizon"])
                        after = ("late", None) if is_late else (spent + cost, plan)
                    node = (names.index(target), *after)
                    nodes += [node] * (node not in nodes)
                    moves[row, nodes.index(node)] += share * coin * chance
    count = len(nodes)
    limit = np.linalg.matrix_power((moves[:count, :count] + np.eye(count)) / 2, 2**20)
    return limit[0] @ (limit @ payoff[:count] / (limit @ time[:count]))
