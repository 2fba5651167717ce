"""What the telescope is: its antennas, redundant groups, beams and coordinates."""
