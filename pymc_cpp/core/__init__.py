"""The numerical core, in NumPy, SciPy and Numba. Private: see ``docs/contributing.md``.

Shapes use ``n`` training rows, ``m`` new rows, ``p`` coefficients, ``T`` draws and ``D``
hyperparameters.
"""
