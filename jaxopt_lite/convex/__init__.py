"""Linear, quadratic and semidefinite programs."""
