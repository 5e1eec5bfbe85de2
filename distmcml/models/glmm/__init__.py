"""Generalised linear mixed models: formulas, independent blocks, and their importance sampler."""

# The draws in a batch.
LANES = 64
