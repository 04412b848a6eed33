"""What is added to a variational energy: PT2, extrapolation, NEVPT2's intermediates."""
