"""Finds the results that would mislead, and says why."""
