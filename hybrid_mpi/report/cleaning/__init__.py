"""The report of a cleaned map."""
