"""What is built on the public solver."""
