"""Certificates: `check` is the stand-alone program that is handed out with each, and the rest finds what it reads.

    instance      the problem as Storm builds it, matched with our own
    scheduling    the scheduler, and the witness of what it achieves
    bounding      hopeless errors and the upper bound, from the witness of an engine; `pooling` for pooled promises
    potentials    gains and ranks
    multipliers   those that an engine does not give
    free_values   the values on cycles that cost nothing
    writing       the whole, which is proven before it is written

Nothing but `check` has to be right for a certificate to be sound.
"""

FILES = ("certificate.json", "check.py")
