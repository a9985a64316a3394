"""What is minimised: rows, losses, noises, penalties and their expectations."""
