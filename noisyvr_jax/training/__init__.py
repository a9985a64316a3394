"""`fit`: choose a plan, drive an engine, stop, and report."""
