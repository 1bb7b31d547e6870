"""What a JANI file says that the reader would otherwise pass over in silence."""

import warnings
from collections.abc import Iterator

from prism_resilience.errors import ResilienceWarning
from prism_resilience.language.source import suggestion
from prism_resilience.sources.jani.document import JsonObject

_KNOWN_FEATURES = (
    *("arrays", "datatypes", "derived-operators", "edge-priorities", "functions", "hyperbolic-functions"),
    *("named-expressions", "nondet-selection", "state-exit-rewards", "trigonometric-functions"),
)
"""Each is either read, or refused where it is used."""
_KEYS = {
    "variables": ("name", "type", "transient", "initial-value"),
    "constants": ("name", "type", "value"),
    "automata": ("name", "variables", "functions", "restrict-initial", "locations", "initial-locations", "edges"),
    "locations": ("name", "time-progress", "transient-values"),
    "edges": ("location", "action", "rate", "guard", "destinations", "assignments"),
    "destinations": ("location", "probability", "assignments"),
    "assignments": ("ref", "value", "index"),
    "elements": ("automaton", "input-enable"),
    "syncs": ("synchronise", "result"),
}
"""Those that the objects in each array may have."""


def check_features(model: JsonObject) -> None:
    for feature in model.need("features", list) if "features" in model else ():
        if str(feature).startswith("x-"):
            _warn(f'The model has the feature "{feature}", which is some tool\'s own. It is read as plain JANI.')
        elif feature not in _KNOWN_FEATURES and not str(feature).endswith("-properties"):
            mend = suggestion(str(feature), _KNOWN_FEATURES)
            raise model.error(f'the model needs the feature "{feature}", which is not supported', mend)
    warned = set()
    for array, entry in (*_objects(model), *_objects(model.need("system", JsonObject))):
        if array == "edges" and "priority" in entry:
            what = 'this edge has a priority, and the feature "edge-priorities" is not supported'
            raise entry.error(what, "Let the guards of the other edges say that this one is not enabled.")
        for key in entry:
            if key not in _KEYS[array] and key != "comment" and not key.startswith("x-") and key not in warned:
                warned.add(key)
                _warn(f'{entry.at}: JANI has no "{key}" here, so it is ignored. {suggestion(key, _KEYS[array])}')


def _objects(owner: JsonObject) -> Iterator[tuple[str, JsonObject]]:
    for array in owner:
        for entry in owner.each(array) if array in _KEYS else ():
            yield array, entry
            yield from _objects(entry)


def _warn(message: str) -> None:
    warnings.warn(message.strip(), ResilienceWarning, stacklevel=2)
