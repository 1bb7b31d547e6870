"""Storm's search for the reachable states. This runs in the child, and imports nothing heavy but Storm."""

from array import array
from itertools import compress

Columns = dict[str, "array[int]"]

INSIDE = "_inside_ranges"
"""A bool of the model that starts true, is never assigned, and is in every guard.

After an update that leaves its range, Storm goes on from the lowest value of each variable, perhaps for ever. There
this one is false, which ends it.
"""


def list_states(path: str, names: list[str], max_states: int) -> Columns | None:
    """Per variable, its value in each state of the PRISM file, breadth first. None if there are too many states."""
    import stormpy
    from stormpy import developer

    options = stormpy.BuilderOptions()
    options.set_build_state_valuations(True)
    # Otherwise an update that leaves its range corrupts other variables.
    options.set_add_out_of_bounds_state(True)
    options.set_apply_maximal_progress_assumption(True)
    limits = developer.ExplicitModelBuilderOptions[float]()
    limits.exploration_state_limit = min(max_states + 2, 2**62)
    program = stormpy.parse_prism_program(path, simplify=False)
    model = developer.make_explicit_model_builder[float](program, options, None, limits).build()
    valuations = model.state_valuations
    variables = {variable.name: variable for variable in valuations.get_all_variables()}
    inside = valuations.get_values_states(variables.pop(INSIDE))
    if sum(inside) > max_states:
        return None
    columns = {}
    all_inside = all(inside)
    for name in names:
        read = valuations.get_values_states if variables[name].has_boolean_type() else valuations.get_int64_values
        values = read(variables[name])
        columns[name] = array("i", values if all_inside else compress(values, inside))
    return columns
