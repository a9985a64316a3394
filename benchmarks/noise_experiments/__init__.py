"""The parts of `when_noise_helps.py`."""
