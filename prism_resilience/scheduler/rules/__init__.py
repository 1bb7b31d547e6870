"""Schedulers as rules in TOML, of which the first that matches decides.

toml       a TOML document that knows where its keys and values stand
reading    file to `Rules`
matching   `Rules` checked against a model, and the first that matches
applying   to `Decisions` on an unfolding
sharing    to `SharedPlans`, where the unfolding would be large
real_clock to `RealClockPlans`, cut at the rules' `thresholds`
learning   `Decisions` to rules that say exactly the same, or to a short summary
writing    those rules to a file
"""
