"""The parts of `python -m noisyvr_jax`: its flags, its model and its files."""
