"""The other programs' libraries, which are optional."""

import importlib
from typing import Any


def optional(module: str) -> Any:
    """Each library comes with the extra of its own name."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        library = module.partition(".")[0]
        raise ImportError(
            f"to_{library} needs {library} ({error}): install it with "
            f"pip install 'pyscf-mcdfci[{library}]'"
        ) from error
