"""One module a file format, each giving a `Table`. Open them through `files.tables`."""
