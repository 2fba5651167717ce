"""A block's posterior, with the exact likelihood or with the fast one."""
