"""Which states are the lowest: a judge of evidence, and the driver that obeys it."""
