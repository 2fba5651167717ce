"""Other people's file formats, read into and written from the containers."""
