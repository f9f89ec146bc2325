"""The user's module: its flat vector, and what may be assumed about it."""
