"""Runs chains and their coordinator in rounds, on threads or Ray. It knows no statistics."""
