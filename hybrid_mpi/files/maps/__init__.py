"""HEALPix maps of any form, brought onto one footprint."""
