"""Tables of angular power spectra."""
