"""Storm's build of a user's own text. This runs in the child."""

from collections.abc import Callable
from typing import Any


def built_by_storm(build: Callable[..., Any], *arguments: Any) -> Any:
    """What the checker's `build` gives, or the reason why it fails, as text."""
    try:
        return build(*arguments)
    except MemoryError:
        raise
    except Exception as failure:
        return " ".join(str(failure).split())[:300]
