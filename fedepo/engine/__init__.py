"""Where clients run, and the round loop that drives them."""
