"""Pure optax transformations. They know nothing of problems, engines or `fit`."""
