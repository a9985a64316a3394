"""Newton's method on a problem's exact objective. `docs/derivations.md` explains it."""
