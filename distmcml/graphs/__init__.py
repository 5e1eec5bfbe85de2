"""Graphs: reading them, and holding them in memory or on disk."""
