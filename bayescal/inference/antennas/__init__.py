"""The posterior of each antenna's gain. Arrays have shape (baseline, time, frequency).

That order keeps the baselines of one length together in memory.
"""
