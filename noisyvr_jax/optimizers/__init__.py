"""Pure optax transformations."""
