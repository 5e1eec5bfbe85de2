"""Maximum likelihood for exponential families whose normalising constant is unknown.

Throughout, u is a draw's statistics less the data's. So the log-likelihood is -log Σ exp(θ·u), its
gradient is -E u, and the information is the covariance of u.
"""
