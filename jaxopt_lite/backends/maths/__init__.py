"""Transcendental functions of nodes, in float32 and float64, to within 4 ulp.

They hold with or without fused multiply-add: a product that has to be exact has factors short
enough for that. Denormals count as 0, as they do on XLA's threads. The methods are those of
Muller, Elementary Functions (3rd ed.); `tests/backends/coefficients.py` derives the polynomials.
"""
