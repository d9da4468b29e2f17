"""Ranks, dispatch, launchers and stopping. Nothing here knows of skies or HDF5."""
