"""How steps are run. An engine knows no method by name: `base` has their one interface."""
