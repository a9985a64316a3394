"""The parts of `python -m noisyvr_jax`: its flags, its model, its files and its training loop."""
