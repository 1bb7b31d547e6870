"""Random small MDPs with repair, as PRISM text and as arrays."""

import random
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from hypothesis import strategies

from prism_resilience.model.repair import RepairModel
from prism_resilience.model.state_space import StateSpace
from prism_resilience.model.transitions import Transitions
from prism_resilience.numeric.arithmetic import numbers
from prism_resilience.numeric.arrays import Mdp, starts

THRESHOLDS = [Fraction(text) for text in ["1/4", "1/2", "3/5", "2/3", "3/4", "4/5", "9/10", "1"]]


@dataclass(frozen=True)
class Sketch:
    """`kinds` has a letter per state: o(perational), e(rror) or r(epair). State 0 is initial.

    `choices[s]` lists (reward, {target: probability}); the reward is payoff in operational states and cost elsewhere.
    """

    kinds: str
    choices: list
    bound: Fraction = Fraction(1)
    threshold: Fraction = Fraction(1, 2)

    @property
    def text(self):
        def where(kind):
            return " | ".join(f"s={s}" for s, own in enumerate(self.kinds) if own == kind) or "false"

        commands, rewards = [], {"cost": [], "payoff": []}
        for s, choices in enumerate(self.choices):
            for action, (reward, branches) in zip("abcdefgh", choices, strict=False):
                commands.append(
                    f"  [{action}] s={s} -> " + " + ".join(f"{p} : (s'={t})" for t, p in branches.items()) + ";"
                )
                rewards["payoff" if self.kinds[s] == "o" else "cost"].append(f"  [{action}] s={s} : {reward};")
        lines = ["mdp", "module system", f"  s : [0..{len(self.kinds)}] init 0;", *commands, "endmodule"]
        lines += [f'label "error" = {where("e")};', f'label "operational" = {where("o")};']
        for name, items in rewards.items():
            lines += [f'rewards "{name}"', *(items or ["  true : 0;"]), "endrewards"]
        return "\n".join(lines) + "\n"

    def model(self, exact=False):
        """The arrays, made without the front end or Storm."""
        flat = [(self.kinds[s] == "o", *choice) for s, choices in enumerate(self.choices) for choice in choices]
        mdp = Mdp(
            starts([len(choices) for choices in self.choices]),
            starts([len(branches) for *_, branches in flat]),
            np.array([t for *_, branches in flat for t in branches]),
            numbers([p for *_, branches in flat for p in branches.values()], exact),
        )
        kinds = np.array(list(self.kinds))
        space = StateSpace(
            Transitions(mdp), np.array([0]), {"s": np.arange(len(kinds))}, np.zeros(len(flat), int), ("",)
        )
        cost = np.array([0 if up else reward for up, reward, _ in flat])
        payoff = numbers([reward if up else 0 for up, reward, _ in flat], exact)
        return RepairModel(space, kinds == "e", kinds == "o", cost, Fraction(1), payoff)


def sketch(seed, size=4, most_bound=4, nested=False, rare=None):
    """Up to `size` states of each kind. With `nested`, errors may follow errors. Some branches weigh `rare`."""
    dice = random.Random(seed)
    kinds = "o" * dice.randint(2, size) + "e" * dice.randint(1, max(1, size - 1)) + "r" * dice.randint(1, size)
    choices = []
    for s, kind in enumerate(kinds):
        allowed = [t for t, own in enumerate(kinds) if nested or kind == "o" or own != "e"]
        if kind == "o":
            allowed = [
                t for t in allowed for _ in range({"o": 2, "e": 4, "r": 0 if not nested and seed % 2 else 1}[kinds[t]])
            ]
            if s > 0 and dice.random() < 0.25:
                allowed = [s]
        own = []
        for _ in range(dice.choice([1, 2] if kind != "r" else [1, 2, 2, 3])):
            weights = {dice.choice(allowed): Fraction(dice.randint(1, 3)) for _ in range(dice.randint(1, 3))}
            weights = {t: w * rare if rare and dice.random() < 0.3 else w for t, w in weights.items()}
            reward = dice.randint(0, 5) if kind == "o" else dice.choice([0, 0, 1, 1, 1, 2])
            own.append((reward, {t: w / sum(weights.values()) for t, w in sorted(weights.items())}))
        choices.append(own)
    return Sketch(kinds, choices, Fraction(dice.randint(0, most_bound)), dice.choice(THRESHOLDS))


def in_weather(drawn, seed):
    """Whatever is chosen in a state, the same thing happens one time in three."""
    dice, choices = random.Random(seed), []
    for own in drawn.choices:
        events = {dice.randrange(len(drawn.kinds)) for _ in range(2)}
        weather = {t: Fraction(1, 3 * len(events)) for t in events}
        mixed = [{t: weather.get(t, 0) + p.get(t, 0) * Fraction(2, 3) for t in sorted({*p, *events})} for _, p in own]
        choices.append([(reward, branches) for (reward, _), branches in zip(own, mixed, strict=True)])
    return replace(drawn, choices=choices)


def sketches(**options):
    return strategies.integers(0, 2**32).map(lambda seed: sketch(seed, **options))
