"""The likelihood whose cost is linear in the number of baseline groups."""
