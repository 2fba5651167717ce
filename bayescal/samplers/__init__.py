"""One adapter a file. None knows anything of radio astronomy."""
