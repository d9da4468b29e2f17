"""The language of cuts, weights and derived templates. It is parsed here, and never run as code."""
