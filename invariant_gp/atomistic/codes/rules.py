"""Each code has a table of `Rule`s, for the tags that a search refuses, warns of or removes."""

import logging
import re
from collections.abc import Callable, Iterable, Iterator
from operator import attrgetter
from typing import Literal, NamedTuple

from invariant_gp.atomistic.codes.inputs import Task

Settings = Callable[[str], str]  # from a tag to its value in lower case; empty if it is absent

KEPT_MESH = attrgetter("keeps_mesh")
NEW_ATOMS = attrgetter("changes_atoms")
NEW_CELLS = attrgetter("has_new_cells")
NEW_ELEMENTS = attrgetter("changes_elements")
RELAXING = attrgetter("relaxes")
VARYING_CELL = attrgetter("varies_cell")

CANNOT_FOLLOW = "cannot be followed by the search. Remove it."
FOR_THESE_ATOMS = "is specific to the input's atoms, which the search changes. Remove it."
FOR_THIS_CELL = "is for a whole cell, and the cells of a formula differ in size. Remove it."
NEEDS_VACUUM = "needs vacuum, and the crystals of a formula have none. Remove it."
ONLY_INSULATORS = "suits only insulators, and many candidates of a formula are metals."
INEXACT_IN_METALS = "gives inexact forces in metals, as many candidates are. Smearing is safer."
SAME_CUTOFF = "is missing, so each set of elements would get its own cutoff. Give one for all."
CHARGED = "charges the cell, whose energy then varies with its volume by the code's convention."

logger = logging.getLogger("invariant_gp")


def always(task: Task) -> bool:
    """The condition of a rule that applies to every search."""
    return True


def one_crystal(task: Task) -> bool:
    """Whether the search strains the user's own cell, and makes no unrelated ones."""
    return task.varies_cell and not task.has_new_cells


def single_points(task: Task) -> bool:
    """Whether the search needs single points, so that the code must not move any atom."""
    return not task.relaxes


def is_on(value: str) -> bool:
    """Whether a logical value is true."""
    return value.lstrip(".").startswith("t")


def is_nonzero(value: str) -> bool:
    """Whether any word of a value is other than the number 0."""
    return not all(re.fullmatch(r"[-+]?[0.]+([ed][-+]?\d+)?", word) for word in value.split())


def is_unsigned(value: str) -> bool:
    """Whether a tag is set to zero or more. A negative value, as in NUPDOWN = -1, sets nothing."""
    return bool(value) and not value.startswith("-")


def among(*values: str) -> Callable[[str], bool]:
    """A test that is true for these values only."""
    return lambda value: value in values


def other_than(*values: str) -> Callable[[str], bool]:
    """A test that is true for any other value, and for an absent tag unless "" is listed."""
    return lambda value: value not in values


class Rule(NamedTuple):
    """One row of a code's table.

    Attributes:
        action: What the search does about the tags.
        when: Whether the rule applies to a task.
        tags: The tags' names, with spaces between them.
        reason: The cause and the remedy, in words that follow a tag's name.
        test: Whether a value is at fault. By default every value that is set is.
        unless: Whether the other settings make the value harmless for a task.
    """

    action: Literal["refuse", "warn", "remove"]
    when: Callable[[Task], bool]
    tags: str
    reason: str = ""
    test: Callable[[str], bool] = bool
    unless: Callable[[Settings, Task], bool] = lambda settings, task: False

    def fault(self, settings: Settings, task: Task) -> str:
        """The tags that break this rule, followed by the reason; or an empty string."""
        tags = [tag for tag in self.tags.split() if self.when(task) and self.test(settings(tag))]
        if not tags or self.unless(settings, task):
            return ""
        return f"{', '.join(tags)} {self.reason}"


def objections(rules: Iterable[Rule], settings: Settings, task: Task, owner: str) -> Iterator[str]:
    """A message, with the remedy, for each refused setting of `owner`. Warnings are only logged."""
    for rule in rules:
        fault = rule.fault(settings, task)
        if fault and rule.action == "refuse":
            yield f"The {owner}'s {fault}"
        if fault and rule.action == "warn":
            logger.warning("The %s's %s", owner, fault)


def removed(rules: Iterable[Rule], task: Task) -> list[str]:
    """The tags that are removed from the inputs for a task."""
    applicable = [rule for rule in rules if rule.action == "remove" and rule.when(task)]
    return [tag for rule in applicable for tag in rule.tags.split()]
