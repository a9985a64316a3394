"""The exact objective, where a formula exists, with its gradient and its curvature.

`formula` is the definition, in JAX. `native` gives the same results by the kernels.
"""
