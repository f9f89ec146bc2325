"""Metrics, and their summaries over clients."""
