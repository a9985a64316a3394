"""The experiments that `benchmarks/paper.py` runs. Each returns a dict that JSON can store."""
