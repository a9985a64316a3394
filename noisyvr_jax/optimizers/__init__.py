"""Pure optax transformations. Nothing here imports from the rest of the package."""
