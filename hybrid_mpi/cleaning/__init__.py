"""The science of cleaning observed maps: the fit, its forecast, the spectra and the null tests.

`surveys` holds the input, `fit` the method's work and `forecast` its mocks. `assessment` turns the three into
the typed `result`. `workflows/clean.py` runs these steps in order.
"""
