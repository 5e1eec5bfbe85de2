"""The general sampler, for what the tables cannot hold: operators, swaps, collections and
values."""
