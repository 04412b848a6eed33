"""What drives the engine: starts, schedules, the choice among sectors, limits and progress."""
