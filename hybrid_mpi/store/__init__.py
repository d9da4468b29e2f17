"""The result file: its layout, and creating, writing, reading, resuming and merging it."""
