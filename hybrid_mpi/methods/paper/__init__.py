"""The three methods that the J-PLUS paper compares, and the parts of its hybrid one."""
