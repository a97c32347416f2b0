"""The kernel program: what one lane computes, in scalars, loops and branches."""
