"""How results are shown: as text, in a notebook and as JSON. Each result says what it shows once, as a `Summary`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from decimal import Decimal
from fractions import Fraction
from html import escape
from typing import Any, NamedTuple

from prism_resilience.api.figures import attainable
from prism_resilience.model.defaults import show_assumed
from prism_resilience.numerals import numeral
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.decimals import threshold_below
from prism_resilience.scheduler.shortfall import SMALL, Shortfall

_LONGEST_FRACTION = 60
"""In characters. A summary shows only the ends of a longer one."""


class Summary(NamedTuple):
    headline: str
    rows: Sequence[tuple[str, str]] = ()
    """Names with their values, which may have several lines."""

    def text(self) -> str:
        width = max((len(name) for name, _ in self.rows), default=0)
        rows = [f"  {name:<{width}}  " + value.replace("\n", "\n" + " " * (width + 4)) for name, value in self.rows]
        return "\n".join([self.headline, *rows])

    def html(self) -> str:
        style = 'style="text-align:left;vertical-align:top;white-space:pre-wrap"'
        rows = "".join(f"<tr><th {style}>{escape(a)}</th><td {style}>{escape(b)}</td></tr>" for a, b in self.rows)
        return f"<p><strong>{escape(self.headline)}</strong></p><table>{rows}</table>"


class Summarised:
    """Gives a result its `str` and its look in a notebook."""

    def _summary(self) -> Summary:
        raise NotImplementedError

    def __str__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()


def summary_of(result: Summarised) -> Summary:
    return result._summary()


def stopped_rows(stopped_early: bool) -> list[tuple[str, str]]:
    return [("stopped early", "the time limit ended the search")] if stopped_early else []


def show_amount(value: float) -> str:
    """An availability, without the digits that rounding decides. It reads as 1 only if it is."""
    return _near_one(value).text() if 0 < abs(1 - value) < SMALL else f"{value:.12g}"


def show_short(value: float) -> str:
    """An availability to six digits, or to twelve near 1, where the last ones matter."""
    return show_amount(value) if 0.999 < value < 1.001 else f"{value:.6g}"


def show_brief(value: float) -> str:
    """An availability or a chance where there is little room. Near 1 it has three digits of its distance."""
    return _near_one(value).text(3) if 0 < abs(1 - value) < 1e-4 else f"{value:.6g}"


def is_a_price(best: float, availability: float) -> bool:
    """Whether the difference is more than rounding. Near 1 it is held against the distance from there."""
    distance = abs(1 - availability)
    return best - availability > (1e-3 * distance + 4 * math.ulp(1) if distance < SMALL else FLOATING.check * abs(best))


def _near_one(value: float) -> Shortfall:
    return Shortfall(Fraction(1), 1 - Fraction(value), math.ulp(1) / 2)


def show_chance(value: float, digits: int = 12) -> str:
    """A probability, with as many digits of its distance from 1 too: it reads as 1 only if it is."""
    nines = int(-math.log10(1 - value)) if 0 < value < 1 else 0
    return f"{value:.{digits + nines}g}" if digits + nines < 16 else repr(value)


def show_attainable(best: float, exact: Fraction | None = None) -> str:
    """A best threshold, rounded so that it can be given back. Near 1 it has six digits of its distance."""
    if 0 < 1 - best < 1e-4:
        return numeral(threshold_below(best if exact is None else exact, 6))
    if exact is None:
        # Twelve digits are well within what floating point takes for a tie.
        return show_chance(best)
    return show_chance(attainable(threshold_below(exact, 12)))


def show_exact(rounded: str, exact: Fraction | None) -> str:
    """A figure with its exact value, if that is known and says more."""
    if exact is None or (exact.denominator == 1 and rounded == ratio(exact)):
        return rounded
    text = ratio(exact)
    if len(text) > _LONGEST_FRACTION:
        parts = (part if len(part) < 30 else f"{part[:8]}...{part[-4:]}" for part in text.split("/"))
        return f"{rounded}  (exactly {'/'.join(parts)}, {len(text) - ('/' in text):,} digits in all)"
    return f"{rounded}  (exactly {text})"


def ratio(value: Fraction) -> str:
    """As `9/10`. Decimal, unlike int, prints more than a few thousand digits."""
    return "/".join(str(Decimal(part)) for part in value.as_integer_ratio()).removesuffix("/1")


def as_json(value: Any) -> Any:
    """A result as JSON values. Fractions become strings such as `9/10`.

    Left out are private fields, those marked `json: False`, and those that default to None and are None, unless
    they are marked to stand `beside` a field that is not.
    """
    if is_dataclass(value):
        return {
            each.name: as_json(getattr(value, each.name))
            for each in fields(value)
            if each.metadata.get("json", not each.name.startswith("_"))
            and (each.default is not None or getattr(value, each.metadata.get("beside", each.name)) is not None)
        }
    if isinstance(value, Mapping):
        return {key: as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return ratio(value) if isinstance(value, Fraction) else value


def assumed_rows(assumed: Mapping[str, str]) -> list[tuple[str, str]]:
    """A row that says what was assumed, if anything was."""
    return [("assumed", show_assumed(assumed))] if assumed else []
