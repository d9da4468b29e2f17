"""Catalogues of galaxies, and the maps that are made of them."""
