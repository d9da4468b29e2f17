"""From maps and settings to a prepared Survey; and the built-in simulated one."""
