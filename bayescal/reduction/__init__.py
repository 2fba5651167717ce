"""From antenna pairs to one weighted visibility for each redundant group."""
