"""`fit`: choose a plan, run its stages, stop, and report."""
