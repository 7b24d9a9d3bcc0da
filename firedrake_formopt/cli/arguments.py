"""The options of the `formopt` command: their grammar, their conversion, and checks of their combinations.

`parsed` turns the words of a command line into options, and raises InputError for a mistake. Nothing here imports
Firedrake. A deck is an Abaqus or CalculiX input file, which has no optimization task, so options supply one. A rule is
a manufacturing constraint, such as symmetry or castability.
"""

import argparse
import re
from collections.abc import Callable, Sequence
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple, NoReturn

from ..errors import InputError
from ..version import __version__


class _Parser(argparse.ArgumentParser):
    """An argument parser that raises InputError instead of exiting, so that the error is reported once under MPI."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see `{self.prog} --help`)")


def positive_or_none(text: str) -> float | None:
    """Parse a positive number such as "0.02" or "1/30", or return None if the text is no such number."""
    try:
        value = float(Fraction(text))
    except (ValueError, ZeroDivisionError, OverflowError):
        return None
    return value if value > 0 else None


def _positive(text: str) -> float:
    value = positive_or_none(text)
    if value is None:
        raise argparse.ArgumentTypeError(f"must be a finite number above 0, such as 0.02 or 1/30, not {text!r}")
    return value


def _fraction(text: str) -> float:
    value = _positive(text)
    if value >= 1:
        raise argparse.ArgumentTypeError(f"must lie between 0 and 1, such as 0.3, not {text!r}")
    return value


class Named(NamedTuple):
    """The value of an option NAME=NUMBER. The name is "" if it was left out."""

    name: str
    value: float


def _maybe_named(text: str) -> Named:
    """Parse [NAME=]NUMBER."""
    name, _, value = text.rpartition("=")
    return Named(name, _positive(value))


def _named(text: str) -> Named:
    """Parse NAME=NUMBER."""
    if not text.rpartition("=")[0]:
        raise argparse.ArgumentTypeError(f"must be a name, = and a number, such as TIP=0.5, not {text!r}")
    return _maybe_named(text)


def _integer_from(least: int) -> Callable[[str], int]:
    """Make a converter for whole numbers that are at least `least`."""

    def convert(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"must be a whole number, at least {least}, not {text!r}")
        return int(text)

    return convert


Vector = tuple[float, ...]


def _point(text: str) -> Vector:
    """Parse two or three coordinates with commas between them."""
    try:
        vector = tuple(float(word) for word in text.strip("()[] ").split(","))
    except ValueError:
        vector = ()
    if len(vector) not in (2, 3):
        raise argparse.ArgumentTypeError(f"needs two or three numbers with commas between, such as 0,0,1, not {text!r}")
    return vector


def _direction(text: str) -> Vector:
    """Parse an axis such as "x" or "-z", or a vector's components."""
    axis = re.fullmatch("([+-]?)([xyz])", text.lower())
    if not axis:
        return _point(text)
    length = -1.0 if axis[1] == "-" else 1.0
    return tuple(length if name == axis[2] else 0.0 for name in "xyz")


class MirrorOption(NamedTuple):
    """The value of --mirror: the plane's normal, and a point on it if one was given."""

    normal: Vector
    through: Vector | None


def _mirror(text: str) -> MirrorOption:
    """Parse NORMAL[@POINT]."""
    normal, at, through = text.partition("@")
    return MirrorOption(_direction(normal), _point(through) if at else None)


class CyclicOption(NamedTuple):
    """The value of --cyclic: the number of sectors, and the axis and a point on it if they were given."""

    sectors: int
    axis: Vector | None
    through: Vector | None


def _cyclic(text: str) -> CyclicOption:
    """Parse COUNT[:AXIS][@POINT]."""
    turn, at, through = text.partition("@")
    sectors, colon, axis = turn.partition(":")
    return CyclicOption(
        sectors=_integer_from(2)(sectors),
        axis=_direction(axis) if colon else None,
        through=_point(through) if at else None,
    )


DIRECTED = ("--mirror", "--extrude", "--cast", "--overhang")  # the options whose value begins with a direction


def _rule_options(command: argparse.ArgumentParser) -> None:
    """Add the options for manufacturing rules to a subcommand."""
    purpose = (
        "These rules are added to the problem's own. A direction is x, y, z, -x, ... or numbers such as 0,1,1. A point "
        "is written as 0,0,5."
    )
    add = command.add_argument_group("rules for making the part", purpose).add_argument
    add("--thinnest", type=_positive, metavar="T", help="the minimum thickness of a member")
    add(
        "--mirror",
        type=_mirror,
        action="append",
        metavar="NORMAL[@POINT]",
        help="make the part symmetric about a plane",
    )
    add(
        "--cyclic",
        type=_cyclic,
        action="append",
        metavar="COUNT[:AXIS][@POINT]",
        help="make the part repeat COUNT times about an axis",
    )
    add(
        "--extrude",
        type=_direction,
        action="append",
        metavar="DIRECTION",
        help="keep the part's section constant along DIRECTION",
    )
    add(
        "--cast",
        type=_direction,
        action="append",
        metavar="DIRECTION",
        help="let the part be drawn from a mould along DIRECTION",
    )
    add("--draft", type=float, metavar="DEGREES", help="the minimum draft angle of a casting's walls (default: 0)")
    add("--halves", type=int, choices=[1, 2], help="the number of halves of the mould (default: 1)")
    add(
        "--overhang",
        type=_direction,
        action="append",
        metavar="DIRECTION",
        help="let the part be printed along DIRECTION without supports",
    )
    add(
        "--overhang-angle",
        type=float,
        metavar="DEGREES",
        help="the minimum angle between a downward face and the build plate (default: 45)",
    )


def parsed(words: Sequence[str]) -> argparse.Namespace:
    """Parse the words of a command line, and refuse a rule's setting without its rule.

    A direction may begin with a minus sign, which argparse would take for another option. So "--cast -z" is first
    joined to "--cast=-z".
    """
    joined: list[str] = []
    for word in words:
        if joined and joined[-1] in DIRECTED and re.match(r"-[xyzXYZ\d.]", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    options = parser().parse_args(joined)
    for setting, rule in (("draft", "cast"), ("halves", "cast"), ("overhang_angle", "overhang")):
        if getattr(options, setting, None) is not None and not getattr(options, rule):
            raise InputError(f"--{setting.replace('_', '-')} needs --{rule} DIRECTION")
    return options


DECK_TASKS = ("fraction", "max_stress", "min_frequency", "min_buckling", "max_displacement")
DECK_OPTIONS = (*DECK_TASKS, "weight", "solid", "void", "degree")


def _deck_options(command: argparse.ArgumentParser) -> None:
    """Add the options that state a deck's task to a subcommand."""
    purpose = (
        "With --fraction, the compliance is minimized at that volume fraction. Otherwise the mass is minimized within "
        "the limits. An option that takes a name may be repeated."
    )
    add = command.add_argument_group("for a deck", purpose).add_argument
    add("--fraction", type=_fraction, metavar="F", help="the fraction of the volume to keep")
    add(
        "--weight",
        type=_named,
        action="append",
        metavar="CASE=W",
        help="the weight of a load case's compliance (default: 1)",
    )
    add(
        "--max-stress",
        type=_maybe_named,
        action="append",
        metavar="[MATERIAL=]S",
        help="an upper bound on the peak von Mises stress: everywhere, or in one material or element set",
    )
    add(
        "--max-displacement",
        type=_named,
        action="append",
        metavar="SET[:x|y|z]=D",
        help="an upper bound on the size of a set's mean displacement, or on one component, in every load case",
    )
    add("--min-frequency", type=_positive, metavar="F", help="a lower bound on the lowest natural frequency")
    add("--min-buckling", type=_positive, metavar="F", help="a lower bound on the lowest positive buckling factor")
    region = "ELSET|NAME:DISTANCE"
    add(
        "--solid",
        action="append",
        metavar=region,
        help="keep solid an element set, or all within DISTANCE of a surface",
    )
    add("--void", action="append", metavar=region, help="keep such a region empty")
    add(
        "--degree",
        type=int,
        choices=[1, 2],
        help="the polynomial degree of the displacement (default: that of the elements; 2 for bricks)",
    )


def check_deck_options(options: argparse.Namespace, is_deck: bool) -> None:
    """Raise InputError if a problem file has a deck's options, or if a deck's task is missing or inconsistent."""
    given = [name for name in DECK_OPTIONS if getattr(options, name) is not None]
    if given and not is_deck:
        raise InputError(f"--{given[0].replace('_', '-')} is for a deck (.inp); a problem file states its own task")
    if options.weight and not options.fraction and options.command == "run":
        raise InputError("--weight needs --fraction: the lightest part meets its limits in every load case alike")
    if is_deck and options.command == "run" and not set(given) & set(DECK_TASKS):
        raise InputError(
            "a deck needs a task: --fraction 0.3, --max-stress S, --max-displacement SET=D, --min-frequency F or "
            "--min-buckling F"
        )


def parser() -> argparse.ArgumentParser:
    """Build the parser, with the subcommands list, run, verify and export."""
    top = _Parser(
        prog="formopt",
        description="Level-set shape and topology optimization on Firedrake.",
        epilog="Exit status: 0 done, 1 a failed check or solve, or constraints that cannot be met, 2 bad input.",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"formopt {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    command("list", "show the shipped problems")
    run = command("run", "optimize a problem")
    verify = command("verify", "cross-check a problem's shape derivatives")
    for subcommand in (run, verify):
        subcommand.add_argument(
            "problem",
            metavar="NAME|FILE.py|FILE.inp",
            help="a shipped problem, a file that defines problem(comm), or an Abaqus or CalculiX deck",
        )
        _deck_options(subcommand)
        subcommand.add_argument(
            "--mesh-size", type=_positive, metavar="S", help="the cell size, in the problem's units"
        )
        subcommand.add_argument(
            "--method",
            choices=["nullspace", "ppl"],
            default="nullspace",
            help="nullspace (the default) needs no settings; ppl is the algorithm of the FormOpt paper",
        )
        subcommand.add_argument(
            "--groups",
            type=_integer_from(1),
            default=1,
            metavar="G",
            help="groups of MPI ranks that solve different states (default: 1)",
        )
    run.add_argument("--out", type=Path, metavar="DIR", help="the run folder (default: runs/NAME, numbered if taken)")
    run.add_argument("--max-iterations", type=_integer_from(0), metavar="N", help="stop after iteration N")
    run.add_argument(
        "--levels",
        type=_integer_from(1),
        metavar="L",
        help="the number of meshes, from coarse to fine (default: several for a large problem)",
    )
    _rule_options(run)
    run.add_argument(
        "--finish",
        action=argparse.BooleanOptionalAction,
        help="end by moving the boundary of a body-fitted mesh, so that the limits hold there (default: on for a "
        "Structure or a deck, and off for other models)",
    )
    run.add_argument("--no-fitted", action="store_true", help="end with the level set, without any body-fitted mesh")
    run.add_argument("--resume", action="store_true", help="continue from the run folder's checkpoint")
    run.add_argument("--overwrite", action="store_true", help="replace an earlier run in the folder")
    run.add_argument("--start-from", type=Path, metavar="DIR", help="start from another run's design, on any mesh")
    run.add_argument(
        "--automatic", action="store_true", help="derive the shape derivative, ignoring the model's tensors (for ppl)"
    )
    run.add_argument(
        "--save-every",
        type=_integer_from(1),
        metavar="N",
        help="iterations between ParaView frames (default: 5 in 2D, 10 in 3D)",
    )
    run.add_argument(
        "--checkpoint-every",
        type=_integer_from(1),
        metavar="N",
        help="iterations between checkpoints (default: about every five seconds)",
    )
    verify.add_argument(
        "--plot",
        type=Path,
        metavar="FILE.png",
        help="draw where the derivatives differ (default: NAME-mismatch.png, if the check fails)",
    )
    export = command("export", "write a run's design in the format of FILE's extension")
    export.add_argument("folder", type=Path, metavar="DIR", help="a run folder")
    export.add_argument(
        "file",
        type=Path,
        metavar="FILE",
        help="the file to write, ending in .stl, .msh, .inp, .vtu, .png or .gif; in 2D also .dxf, .step or .svg",
    )
    export.add_argument(
        "--thickness",
        type=_positive,
        metavar="T",
        help="the thickness to which a 2D design is extruded for STL or STEP (default for STL: the part's own, or a "
        "tenth of the domain's shorter side)",
    )
    return top
