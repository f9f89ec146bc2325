"""A run on disk: its scenario, history, checkpoints and summary."""
