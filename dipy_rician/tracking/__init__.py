"""Tracts, and means over regions and along tracts, that carry the fit's uncertainty.

A posterior draw is a whole image of tensors. Tracking or averaging on each draw in turn gives
draws of the tract or of the mean.
"""

from dipy_rician.tracking.means import PosteriorSummary, region_mean, tract_profile
from dipy_rician.tracking.streamlines import connection_probability, posterior_tracking

__all__ = [
    "PosteriorSummary",
    "connection_probability",
    "posterior_tracking",
    "region_mean",
    "tract_profile",
]
