"""MOVED to `uniformised`."""  # MOVED

from prism_resilience.model.timed.uniformised import HEADROOM, clockless, counting, tick_rate_from
from prism_resilience.model.timed.uniformised import UniformisedModel as Twin

__all__ = ["HEADROOM", "Twin", "clockless", "counting", "tick_rate_from"]
