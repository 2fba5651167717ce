"""One smooth solution from many blocks, and smooth gains for each antenna."""
