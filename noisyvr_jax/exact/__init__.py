"""The exact objective, where a formula exists, with its gradient and its curvature.

Start at `objective.py`. `formula.py` is the definition, in JAX, which the kernels reproduce.
"""
