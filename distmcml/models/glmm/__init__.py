"""Generalised linear mixed models: formulas, independent blocks, and their importance sampler.

Notation, for one block of n rows and q random effects. Each random *term* gives each of its levels
j a few effects b_j, one for each of its *columns*, with the covariance Σ = Λ·Λᵀ:

    η = offset + X·β + Z·b,    b_j = Λ·v_j,    v ~ N(0, I),
    h(v) = Σ_i ℓ_i(η_i, α, ζ_i) - v·v/2.

Here ℓ_i is a row's log density, α the log of the dispersion, and ζ = offset + W·γ the log-odds of
an extra zero. The block's likelihood is (2π)^(-q/2) ∫ exp h(v) dv, but for a constant. The
*natural* parameters are the F *coefficients* (β, α, γ), and then the M entries of the terms' Σ.

Kernels work on many values of v at once, each in a *lane*. The lanes are the last axis of their
arrays.
"""

# The draws in a batch.
LANES = 64
# The rows of an array of a row's *terms*: ℓ and its derivatives, and last the η that they are at.
# E is for η, A for α and Z for ζ, so that AE2 is ∂³ℓ/∂α∂η².
VALUE, E1, E2, E3, E4, A, AE1, AE2, AA, Z, ZE1, ZE2, ZZ, AZ, ETA = range(15)
