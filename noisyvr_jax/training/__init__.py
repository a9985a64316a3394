"""`fit` and its three branches, streams, and helpers for a user's own loop."""
