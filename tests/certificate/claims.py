"""Random models as PRISM files, their certificates, and the checker's verdict on those."""

import json
from fractions import Fraction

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
