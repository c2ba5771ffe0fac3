"""Which paths of a tree count, by the AWS CLI's rules for `--exclude` and `--include`."""

import fnmatch
import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

_WILDCARD = re.compile(r"[*?\[]")


class Rule(NamedTuple):
    """`pattern` is a shell's, except that `*` matches a slash too."""

    pattern: str
    includes: bool


class Filter:
    """Paths are relative to the root. All count at first, and the last matching rule wins."""

    def __init__(self, rules: Iterable[Rule] = ()) -> None:
        self._last_first = [(r, re.compile(fnmatch.translate(r.pattern)).match) for r in rules][
            ::-1
        ]

    def includes(self, path: str) -> bool:
        for rule, matches in self._last_first:
            if matches(path):
                return rule.includes
        return True

    def excludes_all_under(self, folder: str) -> bool:
        """If so, there is no need to open `folder`, which ends in a slash."""
        return any(
            rule.pattern.endswith("*") and matches(folder)
            for rule, matches in self._with_last_word_on(folder)
        )

    def excludes_unseen(self, path: str) -> bool:
        """For what may be a file or a folder: it is excluded, and no rule takes back a part."""
        rules = self._with_last_word_on(f"{path}/")
        return not self.includes(path) and any(matches(path) for _, matches in rules)

    def _with_last_word_on(self, folder: str) -> Iterator[tuple[Rule, Callable[[str], object]]]:
        """The exclusions after which nothing under `folder` can be included again."""
        for rule, matches in self._last_first:
            start = _WILDCARD.split(rule.pattern)[0]
            if not rule.includes:
                yield rule, matches
            elif start.startswith(folder) or folder.startswith(start):
                return


def has_wildcard(text: str) -> bool:
    return _WILDCARD.search(text) is not None
