"""What a client computes: a plain function, a synthetic family, or a torch model on data."""
