"""What the cleaning of an observed map has found: amplitudes, null tests, bandpowers, warnings."""
