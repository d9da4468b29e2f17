"""The files in which `clean` hands over what it found."""
