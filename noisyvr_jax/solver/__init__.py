"""Newton's method on an exact objective, written once for the host and for JAX's traces.

"Newton's method" in `docs/derivations.md` explains it. Vectors are stacked parameters: they have
the shape (d + 1, *outputs), with the intercept last, or zeros in its place.
"""
