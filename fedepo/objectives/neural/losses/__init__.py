"""Loss functions, as one loss per row."""
