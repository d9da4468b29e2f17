"""What every other folder needs: errors, messages, array types, flags, and careful writing."""
