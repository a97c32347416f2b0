"""A user's function as a program: its cache key, its derivatives, and all knowledge of jaxprs."""
