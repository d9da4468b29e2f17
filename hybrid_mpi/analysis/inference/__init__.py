"""Biases, f_NL and lensing amplitudes from cleaned bandpowers: model, likelihood and posterior."""
