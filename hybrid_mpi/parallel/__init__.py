"""Ranks, dispatch, the tasks' processes, launchers and stopping. Nothing here knows of skies or HDF5."""
