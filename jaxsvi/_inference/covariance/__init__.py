"""The covariance of F: the plain estimators, and the jackknife that corrects them."""

# Released pickles look for these here.
from jaxsvi._inference.covariance.estimators import Clustered, NeweyWest, Sample, Supplied

__all__ = ["Clustered", "NeweyWest", "Sample", "Supplied"]
