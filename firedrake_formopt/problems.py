"""Makes the example problem files importable as `firedrake_formopt.problems.NAME` in a source checkout.

There they lie in the folder problems/ beside the package, and setting `__path__` turns this module into a package with
that folder's contents. A wheel has the folder itself in this place.
"""

from pathlib import Path

__path__ = [str(Path(__file__).resolve().parent.parent / "problems")]
