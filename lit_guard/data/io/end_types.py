"""Keeps the ids of two different things apart: device 3 is not user 3."""

import re
from collections.abc import Sequence

from lit_guard.data.io import roles
from lit_guard.data.io.node_ids import NodeIds
from lit_guard.data.read_log import ReadLog
from lit_guard.data.tables import BaseTable, id_key
from lit_guard.data.tables.layout import name_words
from lit_guard.errors import LitGuardError

_PEOPLE = "user customer account member person client author employee patient student reviewer player actor"
_THINGS = (
    "device ip item product movie film book song track artist merchant store shop business card phone email "
    "paper article post page video ad tag topic category group company course order session drug disease gene venue"
)
#: The type of node that each word names. All words for people may name one type.
_TYPES = dict.fromkeys(_PEOPLE.split(), "person") | {word: word for word in _THINGS.split()}
#: Words for what a node is to another of its own type.
_RELATIONS = (
    "friend neighbor neighbour manager boss supervisor mentor referrer referred referral inviter invitee partner peer "
    "contact other related linked similar counterparty spouse reference ref next previous prev node vertex"
)
RELATION_WORDS = frozenset(_RELATIONS.split())
ID_WORDS = frozenset({"id", "ids", "idx", "index", "key", "no", "number", "uuid", "name", "code"})


def type_words(name: str) -> frozenset[str]:
    """Return the words of a column's name that say what its ids stand for, or Neo4j's id space."""
    if space := re.search(r":(?:START_|END_)?ID\((.+)\)", name):
        return frozenset({f"({space[1]})"})
    return frozenset(_TYPES.get(word, word) for word in roles.end_stem(name) if word not in ID_WORDS)


def names_a_type(name: str) -> bool:
    return name.isalpha() and name.lower() in _TYPES


def are_known_types(names: Sequence[str]) -> bool:
    return all(any(word in _TYPES.values() or word[0] == "(" for word in type_words(name)) for name in names)


def name_two_types(names: Sequence[str]) -> bool:
    """Return whether the names of an edge's two ends are those of different things."""
    first, second = map(type_words, names)
    if not first or not second or first & second or (first | second) & RELATION_WORDS:
        return False
    return are_known_types(names) or all(ID_WORDS.intersection(name_words(name)) for name in names)


def require_one_type(
    table: BaseTable, ends: Sequence[int], nodes: NodeIds, id_name: str, are_named: bool, log: ReadLog
) -> None:
    """Refuse edges whose two ends are different things with ids in common.

    `id_name` is the node table's column of ids. Ends that the user named are trusted if the words are unknown.
    """
    if table.header is None:
        return
    _require_one_type_an_id(table, ends)
    names = [table.heading(column) for column in ends]
    if not name_two_types(names):
        return
    words, are_known = list(map(type_words, names)), are_known_types(names)
    sides = [set(map(id_key, table.distinct(column)[1])) - {""} for column in ends]
    shared = sides[0] & sides[1]
    for side, other in ((0, 1), (1, 0)):
        if words[side] & type_words(id_name):
            shared |= sides[other] & nodes.numbers.keys()
    # Numbers coincide by chance. Text does so if both columns do name the same nodes.
    numbers = sorted(
        (name for name in shared if name.isdecimal() or min(words[0])[0] == "("),
        key=lambda its: (len(its), its),
    )
    if numbers and (are_known or not are_named):
        raise LitGuardError(
            f"{table.header_place}: {names[0]} and {names[1]} seem to be ids of different things, but {numbers[0]} "
            "would be one node as either. To keep them apart, give --data.types=true. If both are "
            "the same type of node, rename the columns source and target."
        )
    if numbers or (shared and are_known):
        log.warnings.append(
            f"{min(shared):.40} is one node as {names[0]} and as {names[1]}. If these are different things, give "
            "each type's ids a prefix of its own."
        )


def _require_one_type_an_id(table: BaseTable, ends: Sequence[int]) -> None:
    """Refuse an id that has two types in columns such as source_type and target_type."""
    header = table.header or []
    columns = [
        [
            c
            for c in side
            if c not in ends and roles.end_stem(header[c]) in (["type"], ["node", "type"], ["kind"])
        ]
        for side in roles.named_ends(header)
    ]
    if not all(columns):
        return
    rows = table.frame().astype(str)
    offset = table.width - rows.shape[1]
    seen: dict[str, str] = {}
    for end, (column, *_) in zip(ends, columns, strict=True):
        for name, kind in zip(table.cells(end), rows.iloc[:, column - offset], strict=True):
            if (earlier := seen.setdefault(id_key(name), kind.strip())) != kind.strip():
                raise LitGuardError(
                    f"{table.source}: the id {name!r:.40} is a {earlier:.40} and also a {kind:.40}. Give each "
                    "type's ids a prefix of its own in every table."
                )
