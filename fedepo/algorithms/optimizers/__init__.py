"""Server optimisers, as transformations of a gradient that chain, in the manner of Optax."""
