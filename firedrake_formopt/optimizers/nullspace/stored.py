"""The names under which a checkpoint has the method's numbers. They stay, whatever the attributes come to be called."""

from collections.abc import Mapping
from typing import Any

# For each part of the state: the stored name, and the attribute that it fills.
NAMES: dict[str, dict[str, str]] = {
    "control": {
        "multipliers": "multipliers",
        "bias": "bias",
        "pulls": "pulls",
        "credit": "credit",
        "trust": "trust",
        "most_trust": "most_trust",
        "dearest": "dearest",
        "since_curved": "since_curved",
        "first_size": "first_size",
        "first_cost": "first_cost",
    },
    "progress": {"tolerance": "tolerance", "costs": "costs", "least": "least", "idle": "idle", "near": "near"},
    "course": {
        "values": "values",
        "prices": "prices",
        "volume": "volume",
        "calm": "calm",
        "step": "step",
        "led": "led",
        "may_go_back": "may_go_back",
        "began": "began",
        "firmness": "firmness",
        "harshness": "harshness",
        "too_thin": "too_thin",
        "leverage": "leverage",
    },
    "lead": {"powers": "powers", "values": "values", "least": "least"},
    "schedule": {
        "round": "round",
        "most": "most",
        "wait": "wait",
        "tried": "tried",
        "in_round": "in_round",
        "failures": "failures",
        "since_failure": "since_failure",
    },
}


def stored(part: str, source: object) -> dict[str, Any]:
    return {name: getattr(source, attribute) for name, attribute in NAMES[part].items()}


def arguments(part: str, numbers: Mapping[str, Any]) -> dict[str, Any]:
    """For the constructor of that part's class."""
    return {NAMES[part][name]: value for name, value in numbers.items()}
