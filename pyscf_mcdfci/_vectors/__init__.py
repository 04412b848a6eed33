"""Wave functions: the engine's form, the public forms, and a solution."""
