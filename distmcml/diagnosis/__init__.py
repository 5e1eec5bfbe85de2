"""The precision of any sampler's output."""
