"""Programs that show the library at work. Run each as `python -m examples.<name>`."""
