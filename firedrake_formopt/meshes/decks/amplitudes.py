"""The *AMPLITUDE curves of an Abaqus or CalculiX deck, which scale loads and prescribed values over time.

A linear static step needs only their values at its end, where `steps` evaluates them.
"""

from dataclasses import dataclass

import numpy as np

from ...errors import suggestion
from .assembly import Assembly
from .cards import Card, fields, key


@dataclass(frozen=True)
class Amplitude:
    """A curve through (`times`, `values`): piecewise linear, or with a quintic smooth step in each interval.

    Its argument is the time within the step, or the total time if `is_in_total_time`.
    """

    times: np.ndarray
    values: np.ndarray
    is_smooth: bool
    is_in_total_time: bool

    def at(self, step_time: float, total_time: float) -> float:
        """The curve's value, which is constant before the first time and after the last."""
        time = total_time if self.is_in_total_time else step_time
        position = np.interp(time, self.times, np.arange(len(self.times)))
        interval, fraction = divmod(position, 1)
        if self.is_smooth:
            fraction = fraction**3 * (10 - 15 * fraction + 6 * fraction**2)
        return float(np.interp(interval + fraction, np.arange(len(self.times)), self.values))


class Amplitudes:
    """A deck's curves by name. One is read only if a card uses it, so an unused one of another kind does no harm."""

    def __init__(self, assembly: Assembly) -> None:
        cards = [card for _, card in assembly.cards("AMPLITUDE")]
        self._cards = {card.choice("NAME"): card for card in reversed(cards)}

    def of(self, user: Card) -> Amplitude | None:
        """The curve that a card's option AMPLITUDE names, shifted by its TIME DELAY, or None without that option."""
        if "AMPLITUDE" not in user.options:
            return None
        name = key(user.require("AMPLITUDE"))
        if name not in self._cards:
            raise user.error(f"names the amplitude {name!r}, which is missing.{suggestion(name, self._cards)}")
        card = self._cards[name]
        card.allow("NAME", "TIME", "DEFINITION", "VALUE", "SHIFTX", "SHIFTY", "SMOOTH")
        for option, known in (("DEFINITION", ("TABULAR", "SMOOTHSTEP")), ("VALUE", ("RELATIVE",))):
            if card.choice(option, known[0]) not in known:
                raise card.refusal(f"with {option}={card.choice(option)}")
        numbers = [line.real(entry, 0.0) for line in card.data for entry in fields(line)]
        if not numbers or len(numbers) % 2:
            raise card.error("needs pairs of a time and a value")
        times, values = np.reshape(numbers, (-1, 2)).T
        if (np.diff(times) < 0).any():
            raise card.error("needs its times in rising order")
        return Amplitude(
            times + card.number("SHIFTX") + user.number("TIMEDELAY"),
            values + card.number("SHIFTY"),
            is_smooth=card.choice("DEFINITION") == "SMOOTHSTEP",
            is_in_total_time=card.choice("TIME") == "TOTALTIME",
        )
