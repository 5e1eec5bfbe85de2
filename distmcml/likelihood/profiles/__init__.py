"""Profile log-likelihoods, by integrating their slope along a path of knots."""
