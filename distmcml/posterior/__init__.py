"""Posteriors and evidence, without the normalising constant."""
