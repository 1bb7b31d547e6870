"""Names from other formats, where they are any text: as identifiers, and as they are shown."""

import re
from collections.abc import Mapping

from prism_resilience.files import clean_text
from prism_resilience.language.renaming import fresh_name

_KEYWORDS = frozenset(
    {"true", "false", "bool", "int", "double", "const", "init", "endinit", "module", "endmodule"}
    | {"rewards", "endrewards", "endsystem", "mdp", "dtmc"}
)


def identifier(name: str) -> str:
    """The name with an underscore for each run of other signs than letters and digits, and after a keyword."""
    if not re.fullmatch(r"\w+", name, re.ASCII):
        name = re.sub(r"\W+", "_", name, flags=re.ASCII).strip("_") or "_"
    return "_" * name[0].isdigit() + name + "_" * (name in _KEYWORDS)


def shown_names(written: Mapping[str, str]) -> dict[str, str]:
    """Per identifier, the file's own name. The identifier stands in for one that a rule could not hold."""
    usable = {plain: name for plain, name in written.items() if _can_be_quoted(name)}
    taken = set(usable.values())
    shown = {}
    for plain in written:
        shown[plain] = usable[plain] if plain in usable else fresh_name(plain, taken)
    return shown


def _can_be_quoted(name: str) -> bool:
    """Quotes end a label, `@` starts the commands of a full name, and rules may put an action in brackets."""
    is_clean = name.isprintable() and name == clean_text(name).strip()
    return is_clean and name not in ("", "init") and not re.search(r'["@]|^\[', name)
