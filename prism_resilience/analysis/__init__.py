"""What a scheduler achieves and does. It is asked only through its interface.

applying      a file on a model
evaluation    the availability, and the chances per requirement; `transient` has them where the cost is not counted
outages       the downtime and the rate of outages
repair_cost   the distribution of a repair's cost
explanation   rules and coins, with their `rule_shares` from the `frequencies` of situations; `timeline` for a clock
simulation    estimates from random runs
"""
