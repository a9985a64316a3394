"""Epochs: a scan of an optax chain on any device, and a kernel that takes the same steps."""
