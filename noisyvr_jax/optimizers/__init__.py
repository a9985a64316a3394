"""Pure optax transformations. Of the folders beside this one, they import only the penalties."""
