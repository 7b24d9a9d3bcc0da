"""Print the packages that setup.cfg asks for beside Firedrake, or warn of those that are missing."""

import configparser
import re
import sys
from importlib import metadata
from pathlib import Path


def requirements(*extras: str) -> list[str]:
    config = configparser.ConfigParser()
    config.read(Path(__file__).parent.parent / "setup.cfg")
    blocks = [config["options"]["install_requires"], *(config["options.extras_require"][e] for e in extras)]
    return [line for block in blocks for line in block.splitlines() if line and not line.startswith("firedrake")]


def installed(name: str) -> bool:
    try:
        return bool(metadata.version(name))
    except metadata.PackageNotFoundError:
        return False


if __name__ == "__main__":
    if sys.argv[1:] == ["--warn-missing"]:
        names = [re.split(r"[^\w.-]", line)[0] for line in requirements() if ";" not in line]
        if missing := [name for name in names if not installed(name)]:
            print(f"with-firedrake: your Firedrake environment needs: pip install {' '.join(missing)}", file=sys.stderr)
    else:
        print("\n".join(requirements("test", "notebooks", "manual")))
