"""The engine whose steps cost the entries of their rows: for sparse rows, and small batches."""
