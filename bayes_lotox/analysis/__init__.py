"""What is computed from a fit, and the objects that users hold."""
