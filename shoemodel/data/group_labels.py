"""What a column of groups, treads or partners means: its spellings, and its words for "none".

Taken as a label, a word for "none" would make one group of all the shoes that have none.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping

from shoemodel.data.files.marks.words import fold, plain
from shoemodel.errors import InputError, listed, warn

_BLANK = re.compile(
    r"[-?._*/\u2010-\u2015\u2212]*|-1|[#<(]?(n[./]?a|na[nt]|none|null|nil|blank|empty)[>)]?|#ref!"
    r"|#value!|\\n|false|falsch|faux|no|non|nein|keine?r?|aucune?|unknown|missing|tbd|single|solo"
    r"|alone|un(paired|grouped|matched|assigned)|no(group|pair|partner|mate|match|tread)"
    r"|not(applicable|available|known|paired)"
)
_YES = re.compile(r"true|wahr|vrai|yes|oui")
# These stand for "none" in one table, and are labels like any other in the next.
_DOUBTFUL = re.compile(r"0+|-9|-?99+|[fnx]|other|misc")
_PAIR = 2
_FEW = 4  # two pairs


def is_blank(text: str) -> bool:
    return bool(_BLANK.fullmatch(_key(text)))


def may_be_blank(text: str) -> bool:
    return is_blank(text) or bool(_DOUBTFUL.fullmatch(_key(text)))


def same_label(one: str, other: str) -> bool:
    return _key(one) == _key(other)


class Spelling:
    """Finds a shoe's name in another letter case or spacing, or as a data frame's 12.0 for 12."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = set(names)
        self._alike = defaultdict(list)
        for name in self.names:
            self._alike[fold(name)].append(name)

    def __call__(self, text: str) -> str:
        if text in self.names:
            return text
        whole = _whole(text.strip())
        alike = self._alike.get(fold(text)) or self._alike.get(whole, [])
        return alike[0] if len(alike) == 1 else text


def read_labels(cells: Mapping[str, str], column: str, source: str, shoes: int) -> dict[str, str]:
    """Each shoe's label, in one spelling. A shoe whose cell says that it has none is left out."""
    # A table that was saved calls each group after one of its shoes, whatever that is named.
    own = {text for text in cells.values() if cells.get(text) == text}
    first: dict[str, str] = {}
    labels = {
        name: text if text in own else first.setdefault(_key(text), text)
        for name, text in cells.items()
        if text in own or not is_blank(text)
    }
    respelt = {cells[name]: label for name, label in labels.items() if cells[name] != label}
    if respelt:
        alike = (f"{text!r} as {label!r}" for text, label in respelt.items())
        warn(f"{source}: {column} labels that are spelt alike are taken as one: {listed(alike)}.")
    return _without_placeholders(labels, column, source, shoes, own)


def read_links(
    cells: Mapping[str, str], column: str, source: str, shoes: int, spelling: Spelling
) -> dict[str, str]:
    """The other shoe that each one names. A shoe whose cell says that it has none is left out."""
    links = {name: spelling(text) for name, text in cells.items()}
    times = Counter(links.values())
    links = {
        name: other if other in spelling.names else _whole(other)
        for name, other in links.items()
        # A name that stands once joins no others, and may be that of a shoe with no row.
        if other in spelling.names
        or not (is_blank(other) or (may_be_blank(other) and times[other] > 1))
    }
    return _without_placeholders(links, column, source, shoes, spelling.names)


def _without_placeholders(
    labels: dict[str, str], column: str, source: str, shoes: int, names: Collection[str]
) -> dict[str, str]:
    """A label that stands for "none" shows by having more shoes than the true ones have.

    Treads differ much in size, and a shoe in the wrong one fails to register, which is reported.
    """
    sizes = Counter(labels.values())
    certain = [size for label, size in sizes.most_common() if not may_be_blank(label)]
    blanks = set()
    for label, size in sizes.items():
        doubtful = may_be_blank(label)
        others = certain[1:2] if not doubtful and size == certain[0] else certain[:1]
        usual = max([_PAIR, *others])
        said = f"{source}: the {column} {label!r} is given for {size:,} of {shoes:,} shoes"
        if _YES.fullmatch(_key(label)) and label not in names:
            raise InputError(f"{said}, and does not say which belong together. Name each {column}.")
        if doubtful and size > 2 * usual and label not in names:
            warn(f"{said}, and is taken to mean that they have none. If not, rename it.")
            blanks.add(label)
        elif doubtful and size > usual:
            _ask(said, column, refuse=size > 2 * usual or label not in names)
        elif size > max(_FEW, 2 * usual) and label not in names and column != "tread":
            _ask(said, column, refuse=size > shoes / 2)
    return {name: label for name, label in labels.items() if label not in blanks}


def _ask(said: str, column: str, refuse: bool) -> None:
    doubt = f"{said}, and may mean that they have none. If so, leave those cells blank."
    if refuse and column != "tread":
        raise InputError(f"{doubt} If they count as one, give one of their own names in its place.")
    warn(f"{doubt} As it is, they are taken to belong together.")


def _key(text: str) -> str:
    return _whole(plain(text).replace(" ", ""))


def _whole(text: str) -> str:
    """A data frame stores a column of whole numbers with blanks as 12.0."""
    return re.sub(r"^(-?\d+)[.,]0$", r"\1", text)
