"""Wave functions, and what is computed from them."""
