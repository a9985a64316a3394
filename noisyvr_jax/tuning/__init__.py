"""Many fits of one problem: `path`, and the weights that it goes through."""
