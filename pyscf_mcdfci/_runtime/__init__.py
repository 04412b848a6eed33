"""The context of a solve: its settings, clock, history, memory, ranks and signals."""
