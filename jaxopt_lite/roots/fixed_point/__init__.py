"""Fixed points, `x = g(x)`, from the values of `g`."""
