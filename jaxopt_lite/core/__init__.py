"""What every solver shares: the driver, the loop, the step, the monitor and the implicit rule."""
