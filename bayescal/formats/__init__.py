"""Other people's file formats, to and from the plain containers."""
