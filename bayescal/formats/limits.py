"""How large and how deeply nested an input may be. docs/configuration.md lists these limits."""

# A night's flags for all of HERA take 10 kB, and a configuration less.
MOST_SETTINGS_BYTES = 1_000_000
# A prior within a spectrum within a sky within an alternative is nested seven deep.
MOST_DEPTH = 32
# A file of the largest size can spell out this many, so only YAML's aliases can make more.
MOST_VALUES = MOST_SETTINGS_BYTES // 2

# GLEAM has 307,455 sources. Each cell of a CSV file becomes a string of about 60 bytes.
MOST_TEXT_TABLE_BYTES = 100_000_000
MOST_TABLE_LINES = 2_000_000
MOST_LINE_LENGTH = 100_000
MOST_TITLE_LINES = 2_000
# With all its 300 columns, GLEAM takes under 1 GB as FITS.
MOST_TABLE_BYTES = 4_000_000_000

# An hour of all HERA's baselines has 23 million rows.
MOST_HDF5_ROWS = 100_000_000

# The largest arrays that are planned have about 2,000 antennas.
MOST_ANTENNAS = 2_500
# MeerKAT's finest mode has 32,768 channels, and a day has 86,400 seconds.
MOST_CHANNELS = MOST_INTEGRATIONS = 100_000
# The directions of this grid's pixels take 5 GB.
MOST_NSIDE = 4096
# Each degree of a polynomial adds unknowns to a dense matrix, and users bring fewer than 30.
MOST_DEGREE = 1_000
