"""The posterior of a mixed model, by importance sampling of its parameters.

Each of those is weighted with an unbiased estimate of its likelihood, which is itself by importance
sampling of the random effects. So the means and the evidence converge to the exact ones.
"""
