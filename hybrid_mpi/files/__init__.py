"""From files to arrays and back. Nothing here knows a whole config or a pipeline."""
