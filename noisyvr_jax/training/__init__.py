"""`fit`: its defaults, its epochs and their sharding."""
