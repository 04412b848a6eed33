"""The solver's methods that describe a state."""

from .vector_methods import VectorMethods


class AnalysisMethods(VectorMethods):
    """PySCF's state wrappers override none of these."""
