"""The errors that users see. Each message names the cause and the remedy."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A scenario, an argument or a model is wrong. Commands exit with 2.

    `key` is the scenario key at fault, such as "start.e", if there is one.
    """

    def __init__(self, message: str, key: str | None = None) -> None:
        super().__init__(message, key)
        self.message = message
        self.key = key

    def __str__(self) -> str:
        return f"{self.key}: {self.message}" if self.key else self.message


class InfeasibleError(InputError):
    """The case is well formed, but its start or target breaks a limit."""


class ModelError(InputError):
    """A plant, law or constraint is written wrongly."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence with the nearest known word, or else all of them."""
    choices = sorted(known)
    nearest = get_close_matches(word, choices, n=1)
    return f"Did you mean {nearest[0]}?" if nearest else f"Choose from: {', '.join(choices)}."
