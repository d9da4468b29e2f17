"""The report of a result file."""
