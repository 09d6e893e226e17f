"""The conventional column headings, and the words that denote a sign.

A heading never overrides a column's values. It selects among columns whose values match a role.
"""

import re
from collections.abc import Sequence
from enum import Enum, auto
from functools import lru_cache


class Role(Enum):
    """The content of an edge list's column, as indicated by its heading."""

    SOURCE = auto()
    TARGET = auto()
    INDEX = auto()
    COST = auto()  # such as a p-value or a length: a weight only if there is no other
    TIME = auto()
    WEIGHT = auto()
    SIGN = auto()
    SIMILARITY = auto()
    DISTANCE = auto()
    SCORE = auto()
    VALUE = auto()
    ID = auto()
    FLAG = auto()  # an edge attribute of graph tools that does not affect the weight
    UNKNOWN = auto()


# Among several numeric columns, the one whose role is in the earliest group is the weight.
WEIGHT_PRECEDENCE = (
    {Role.WEIGHT},
    {Role.SIGN, Role.SIMILARITY, Role.DISTANCE},
    {Role.SCORE},
    {Role.VALUE},
)
NUMERIC_ROLES = {Role.COST}.union(*WEIGHT_PRECEDENCE)

_NODE = "(node|vertex|id|protein|gene|item)"
# The first pattern that matches the whole normalized heading determines the role.
_ROLE_PATTERNS = {
    Role.SOURCE: rf"(source|src|from)( ?node)?( ?id)?|{_NODE} ?[1a]|level 0|u|i",
    Role.TARGET: rf"(target|dst|dest|to)( ?node)?( ?id)?|{_NODE} ?[2b]|level 1|v|j",
    Role.INDEX: r"|index|unnamed:? ?0|rownames?",
    Role.COST: r"(.* )?([pqe] ?val(ue)?s?|p ?adj|fdr)|[pq]|p (adj|adjust|adjusted|corr)"
    r"|(.* )?(cost|length|euclidean|manhattan|hamming|levenshtein)",
    Role.TIME: r"(.* )?((date)?time|timestamp|ts|date|year|month|day|when|created( at)?)",
    Role.WEIGHT: r"(.* )?(weight|w)s?",
    Role.SIGN: r"(.* )?(sign|polarity)s?",
    Role.SIMILARITY: r"(.* )?(rating|similarity|affinity|corr?(elation)?)s?|r|rho",
    Role.DISTANCE: r"(.* )?(dist(ance)?|dissimilarity|divergence|rmsd)s?( .*)?",
    Role.SCORE: r"(.* )?(score|count)s?",
    Role.VALUE: r"values?|(.* )?prob(ability)?",
    Role.ID: r"(.* )?(id|key)",
    Role.FLAG: r"(is )?((un)?directed|selected)",
}
# Headings of node columns that do not identify the endpoint, and could also be node names.
NODE_HEADING = (
    r"(user|friend|name|person|(co ?)?author|follower|followee|sender|receiver|recipient|parent"
    r"|child|row|col|column|var)( ?(id|[12ab]))?"
)
# Headings of the magnitude of a weight whose sign is in another column.
MAGNITUDE_HEADING = r"(.* )?(strength|intensity|magnitude)"
_ENDPOINT_TOKEN_PAIRS = (
    *(("1", "2"), ("0", "1"), ("a", "b"), ("x", "y"), ("i", "j"), ("u", "v"), ("l", "r")),
    *(("left", "right"), ("first", "second"), ("source", "target"), ("src", "dst")),
    *(("from", "to"), ("query", "subject"), ("query", "target"), ("qseqid", "sseqid")),
)
_SIGN_VOCABULARIES = [
    {word: value for value, words in vocabulary.items() for word in words.split()}
    for vocabulary in (
        {
            1.0: "true yes y t match same duplicate",
            0.0: "false no n f nonmatch non-match no-match different distinct",
        },
        {
            1.0: "+ positive pos plus friend ally trust like agree activation activates",
            0.0: "neutral",
            -1.0: "- − negative neg minus enemy foe rival opponent distrust dislike disagree "
            "inhibition inhibits",
        },
    )
]
_NEGATIVE_WORD = re.compile(
    r"[-−][\d.]*\d|−|no|false|neg|minus|foes?|down|against|distinct|different|non?[- _]?match"
    r"|(negativ|enem|rival|oppon|hostil|hate|oppos|inhibit|repress|repel|distrust|dislik|disagree)\w*"
)


@lru_cache(maxsize=4096)
def split_heading(heading: str | None) -> tuple[str, ...]:
    """Return the words of `heading`: `leftId`, `left_id` and `Left ID` all yield (left, id)."""
    spaced_heading = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[^\W\d])(?=\d)", " ", heading or "")
    return tuple(re.sub(r"[\s_.()\[\]#%-]+", " ", spaced_heading.lower()).split())


def is_heading_match(pattern: str, heading: str | None) -> bool:
    """Return whether `pattern` matches the words of `heading`, joined by spaces."""
    return heading is not None and bool(re.fullmatch(pattern, " ".join(split_heading(heading))))


@lru_cache(maxsize=4096)
def get_role(heading: str | None) -> Role:
    """Return the role that `heading` conventionally names."""
    roles = (role for role, pattern in _ROLE_PATTERNS.items() if is_heading_match(pattern, heading))
    return next(roles, Role.UNKNOWN)


def has_endpoint_headings(row: Sequence[str]) -> bool:
    """Return whether `row` is a header such as `source,target`."""
    return {Role.SOURCE, Role.TARGET} <= set(map(get_role, filter(str.strip, row[:1000])))


def is_heading_pair(first_heading: str | None, second_heading: str | None) -> bool:
    """Return whether `first_heading` and `second_heading` differ only in an endpoint token.

    For example, id_l and id_r differ in the tokens l and r of _ENDPOINT_TOKEN_PAIRS.
    """
    first_words, second_words = split_heading(first_heading), split_heading(second_heading)
    differences = [
        pair for pair in zip(first_words, second_words, strict=False) if pair[0] != pair[1]
    ]
    return (
        len(first_words) == len(second_words)
        and len(differences) == 1
        and differences[0] in _ENDPOINT_TOKEN_PAIRS
    )


def is_negative_word(cell: str) -> bool:
    """Return whether `cell` could denote a negative edge sign."""
    return _NEGATIVE_WORD.fullmatch(cell.lower()) is not None


def map_sign_words(cells: Sequence[str]) -> dict[str, float] | None:
    """Map `cells` to numbers if one of _SIGN_VOCABULARIES contains them all, or return None."""
    for vocabulary in _SIGN_VOCABULARIES:
        if cells and all(cell.lower() in vocabulary for cell in cells):
            return {cell: vocabulary[cell.lower()] for cell in cells}
    return None
