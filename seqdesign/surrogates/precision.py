"""Tolerances that follow from the limits of float64. The small ones are all relative."""

RESOLUTION = 1e-15  # the resolution of a variance that is found as the difference of two others
CONSTANT = 1e-13  # Values that vary by less than this differ only by rounding.
JITTER = 1e-12  # It is added to a covariance matrix's diagonal, so that points may coincide.
FIT_JITTER = 1e-10  # A fit adds this instead, so that every matrix it tries can be factorised.
# The least variance of a result that is an interval. Without it, two runs close together on either
# side of an end could not both be met.
INTERVAL_JITTER = 1e-8
FURTHEST_SCORE = 20.0  # Beyond so many standard deviations, products of normal tails underflow.
