"""Global minimization within a box, with the designs and surrogate models that it uses."""
