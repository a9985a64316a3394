"""Newton's method on an exact objective, in ordinary Python on NumPy's arrays.

Start at `newton.py`; "Newton's method" in `docs/derivations.md` explains it. Vectors are stacked
parameters: they have the shape (d + 1, *outputs), with the intercept last, or zeros in its place.
A step's "gain" is the decrease that the quadratic model predicts. The "gap" is F − F*.
"""
