"""The models of `jl.surrogate`."""
