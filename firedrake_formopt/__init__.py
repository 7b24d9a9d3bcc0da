"""Level-set shape and topology optimization on Firedrake, with cross-checked shape derivatives.

The public names are listed in `api.py`, and are available as attributes of this package.
"""

import importlib.util
import os
from typing import TYPE_CHECKING, Any

from .version import __version__ as __version__

os.environ.setdefault("OMP_NUM_THREADS", "1")  # ranks, not threads, fill the cores

if TYPE_CHECKING:
    from .api import *  # noqa: F403


def __getattr__(name: str) -> Any:
    """Load the public names on first use: Firedrake takes seconds to import, and `formopt list` does not need it."""
    # Private names and submodules are never in the API, so asking for them must not import it.
    may_be_public = not name.startswith("_") and not importlib.util.find_spec(f"{__name__}.{name}")
    if name == "__all__" or may_be_public:
        api = importlib.import_module(".api", __name__)
        if name == "__all__" or name in api.__all__:
            return getattr(api, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__getattr__("__all__"), "__version__"]
