"""Steps that are matrix products over batches of dense rows."""
