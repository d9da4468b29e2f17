"""One task: contaminate, observe, clean, measure. No I/O."""
