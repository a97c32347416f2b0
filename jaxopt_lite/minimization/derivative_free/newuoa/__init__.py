"""NEWUOA and its parts: the points, the model, the region and the choice of a step."""
