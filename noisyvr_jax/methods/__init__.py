"""All that `fit` must know of each algorithm, one a file. `registry` lists them."""
