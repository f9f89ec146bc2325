"""One program per system. Each takes a `Trial` as its argument, and runs in its own process."""
