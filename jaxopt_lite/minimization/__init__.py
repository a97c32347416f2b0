"""`minimize`, and its smooth, constrained, nonsmooth and derivative-free methods."""
