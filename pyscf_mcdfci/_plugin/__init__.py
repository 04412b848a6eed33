"""All that knows PySCF's callers."""
