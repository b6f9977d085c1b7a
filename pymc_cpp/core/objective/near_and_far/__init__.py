"""Solve the wells of the rows that matter to a new row exactly, and sum all others into a parabola.

A row of weight ``w`` has ``eps = w**2 s**2 / v``, and a well of height ``c eps g(eps)``, where
``g(0) = 1``. While ``eps`` is small, its decay changes its slope by a share under
``eps * gap**2 / 2v``, and the first terms of ``g`` will do. That bounds the error. Rows whose bound
is too large are left to the exact pass.
"""
