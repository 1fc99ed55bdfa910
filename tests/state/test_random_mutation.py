"""Runs the same random program on the tracked state and on plain Python objects."""

import copy
import enum
import operator
import random
from typing import Any

import msgspec
import pytest

from tenure.state import encode, plain

dump = msgspec.json.encode
KEYS = ["", "/", "~", "~0", "~1", "a/b", "-", "0", "1", "é", "\x00", '"', "a", "b", "c"]
SCALARS = [0, 1, True, False, 1.0, 0.0, -0.0, None, "", "1", "ü\n", 2**53 - 1]


class Colour(enum.Enum):
    RED = "red"
    BLUE = "blue"


class Note(msgspec.Struct, tag=True):
    text: str = ""


class Pin(msgspec.Struct, tag=True, frozen=True):
    at: tuple[int, int] = (0, 0)


class Card(msgspec.Struct, rename={"title": "ti/tle"}, omit_defaults=True):
    title: str = ""
    colour: Colour = Colour.RED
    extra: Note | Pin | None = None
    numbers: list[int] = []
    children: list["Card"] = []


class Board(msgspec.Struct):
    first: Card = msgspec.field(default_factory=Card)
    cards: list[Card] = []
    named: dict[str, Card] = {}
    counts: dict[int, int] = {}
    values: dict[str, Any] = {}
    items: list[Any] = []


# A kind is the name of a type, or a pair of a container and the kind of its items.
FIELDS = {
    "Board": {
        "first": "Card",
        "cards": ("list", "Card"),
        "named": ("dict", "Card"),
        "counts": ("intdict", "int"),
        "values": ("dict", "any"),
        "items": ("list", "any"),
    },
    "Card": {
        "title": "str",
        "colour": "colour",
        "extra": "extra",
        "numbers": ("list", "int"),
        "children": ("list", "Card"),
    },
    "Note": {"text": "str"},
}


def kind_of(value, declared):
    if declared == "any":
        return ("list", "any") if isinstance(value, list) else ("dict", "any") if isinstance(value, dict) else None
    if declared == "extra":
        return "Note" if isinstance(value, Note) else None
    return declared if isinstance(declared, tuple) or declared in FIELDS else None


def children(value, kind):
    if kind in FIELDS:
        return [(getattr(value, name), declared) for name, declared in FIELDS[kind].items()]
    return [(item, kind[1]) for item in (value if kind[0] == "list" else value.values())]


def reaches(value, kind, target):
    if value is target:
        return True
    return any((inner := kind_of(*child)) and reaches(child[0], inner, target) for child in children(value, kind))


class Program:
    """Its choices depend only on its seed and on what it reads, so two runs agree if the views act as Python does."""

    def __init__(self, seed, state):
        self.random = random.Random(seed)
        self.state = state
        self.held = [(state, "Board")]
        self.target = None

    def hold(self, value, declared):
        if kind := kind_of(value, declared):
            self.held.append((value, kind))
        return value

    def value(self, kind, depth=2):
        pick = self.random
        if pick.random() < 0.3:
            fitting = [(v, k) for v, k in self.held if k == kind or (kind == "any" and k[1] == "any")]
            if fitting:
                value, its_kind = pick.choice(fitting)
                if not reaches(value, its_kind, self.target) and len(encode(value, 64)) < 300:
                    return value
        return self.hold(self.new(kind, depth), kind)

    def new(self, kind, depth):
        pick = self.random
        count = pick.randrange(5) if depth > 0 else 0
        match kind:
            case "int":
                return pick.randrange(4)
            case "str":
                return pick.choice(KEYS)
            case "colour":
                return pick.choice(list(Colour))
            case "extra":
                return pick.choice([None, Note(pick.choice(KEYS)), Pin((pick.randrange(2), 0))])
            case "any":
                shape = pick.choice(["list", "dict", None, None])
                return self.new((shape, "any"), depth) if shape else pick.choice(SCALARS)
            case "Card":
                return Card(**{name: self.value(inner, depth - 1) for name, inner in FIELDS["Card"].items()})
            case ("list", inner):
                return [self.value(inner, depth - 1) for _ in range(count)]
        return {self.key(kind): self.value(kind[1], depth - 1) for _ in range(count)}

    def key(self, kind):
        return self.random.randrange(-2, 12) if kind[0] == "intdict" else self.random.choice(KEYS)

    def step(self):
        pick = self.random
        target, kind = pick.choice(self.held) if pick.random() < 0.6 else self.held[0]
        while pick.random() < 0.7 and (inner := [child for child in children(target, kind) if kind_of(*child)]):
            self.hold(*pick.choice(inner))
            target, kind = self.held[-1]
        self.target = target
        if kind in FIELDS:
            name, declared = pick.choice(list(FIELDS[kind].items()))
            return setattr(target, name, self.value(declared))
        moves = self.list_moves(target, kind) if kind[0] == "list" else self.dict_moves(target, kind)
        try:
            return repr(pick.choice(moves)())
        except (IndexError, KeyError, ValueError) as error:
            return type(error)

    def list_moves(self, items, kind):
        pick, inner = self.random, kind[1]
        i, j = (pick.randint(-len(items) - 1, len(items) + 1) for _ in range(2))
        part = slice(pick.choice([i, None]), pick.choice([j, None]), pick.choice([None, None, 2, -1, -2]))

        def one():
            return self.value(inner)

        def some():
            return [one() for _ in range(pick.randrange(4))]

        def existing():
            return items[i] if pick.random() < 0.7 else one()

        def swap():
            items[i], items[j] = items[j], items[i]

        return [
            lambda: items.append(one()),
            lambda: items.insert(i, one()),
            lambda: items.extend(iter(some())),
            lambda: operator.iadd(items, some()),
            lambda: operator.imul(items, pick.randrange(3) if len(items) < 4 else 1),
            lambda: operator.setitem(items, i, one()),
            lambda: operator.setitem(items, part, some()),
            lambda: operator.setitem(items, part, items[part][::-1]),
            lambda: operator.delitem(items, i),
            lambda: operator.delitem(items, part),
            lambda: self.hold(items.pop(), inner),
            lambda: self.hold(items.pop(i), inner),
            lambda: items.insert(j, items.pop(i)),
            lambda: items.remove(existing()),
            lambda: items.clear() if pick.random() < 0.3 else None,
            lambda: items.reverse(),
            lambda: items.sort(key=repr, reverse=pick.random() < 0.5),
            swap,
            lambda: self.hold(items.copy(), kind),
            lambda: self.hold(items[part], kind),
            lambda: self.hold(items + some(), kind),
            lambda: self.hold(some() + items, kind),
            lambda: (items * 2, 2 * items, list(reversed(items)), len(items), bool(items)),
            lambda: (items.count(existing()), existing() in items, items.index(existing(), j)),
            lambda: (items == some(), items != items[:], items == copy.deepcopy(items)),
            lambda: inner == "int" and (items < some(), items >= some(), some() <= items, items > items),
        ]

    def dict_moves(self, mapping, kind):
        pick, inner = self.random, kind[1]
        key = pick.choice(list(mapping)) if mapping and pick.random() < 0.6 else self.key(kind)

        def some():
            return self.new(kind, 1)

        def drain():
            return [mapping.pop(name) for name in list(mapping) if pick.random() < 0.8]

        return [
            lambda: operator.setitem(mapping, key, self.value(inner)),
            lambda: operator.setitem(mapping, key, mapping[key]),
            lambda: operator.setitem(mapping, key, mapping.pop(key)),
            lambda: operator.delitem(mapping, key),
            lambda: self.hold(mapping.pop(key), inner),
            lambda: mapping.pop(key, "none"),
            lambda: mapping.popitem(),
            lambda: self.hold(mapping.setdefault(key, self.value(inner)), inner),
            lambda: mapping.update(some()),
            lambda: mapping.update(list(some().items())),
            lambda: kind[0] == "dict" and mapping.update(a=self.value(inner)),
            lambda: operator.ior(mapping, some()),
            lambda: mapping.clear() if pick.random() < 0.3 else None,
            drain,
            lambda: self.hold(mapping.copy(), kind),
            lambda: self.hold(mapping | some(), kind),
            lambda: self.hold(some() | mapping, kind),
            lambda: (mapping.get(key), mapping.get(None, 5), key in mapping, len(mapping), mapping.fromkeys("ab")),
            lambda: [list(reversed(part)) for part in (mapping, mapping.keys(), mapping.values(), mapping.items())],
            lambda: (sorted(mapping.keys() - {key}), {**mapping}, mapping == some(), mapping == plain(mapping)),
        ]


class Abandoned(Exception):
    pass


@pytest.mark.parametrize("seed", range(40))
def test_random_handlers_act_as_on_plain_objects_and_their_patches_rebuild_the_state(track, seed):
    pick = random.Random(seed)
    board = track(Board)
    committed = dump(Board())
    for turn in range(25):
        # Decoding parts what was assigned in two places, as a commit does.
        model = msgspec.json.decode(committed, type=Board)
        try:
            with board.change() as state:
                real, expected = Program(f"{seed}/{turn}", state), Program(f"{seed}/{turn}", model)
                for _ in range(pick.choice([1, 3, 10, 25])):
                    assert real.step() == expected.step()
                assert repr(real.held) == repr(expected.held)
                assert state == model and model == state
                if pick.random() < 0.25:
                    raise Abandoned
            committed = dump(model)
        except Abandoned:
            pass
        assert dump(msgspec.convert(board.raw, Board, str_keys=True)) == committed


def random_json(pick, depth):
    shape = pick.randrange(3) if depth else 0
    if shape == 0:
        return pick.choice(SCALARS)
    items = [random_json(pick, depth - 1) for _ in range(pick.randrange(5))]
    return items if shape == 1 else {pick.choice(KEYS[:7]): item for item in items}


def varied(pick, value):
    """Shares parts with `value`, sometimes in other places, as a migration's result does."""
    if pick.random() < 0.15 or not isinstance(value, dict | list):
        return random_json(pick, 3) if pick.random() < 0.5 else value
    items = [varied(pick, item) for item in (value.values() if isinstance(value, dict) else value)]
    if pick.random() < 0.3:
        items = [*pick.sample(items, pick.randint(0, len(items))), value]
    return dict(zip([*value, "new"], items, strict=False)) if isinstance(value, dict) else items


@pytest.mark.parametrize("seed", range(10))
def test_replacing_raw_state_gives_a_patch_that_rebuilds_it(track, seed):
    pick = random.Random(seed)
    for _ in range(60):
        tracked = track(Any, [random_json(pick, 3), random_json(pick, 3)])
        new = varied(pick, tracked.raw)
        expected = dump(new, order="sorted")
        with pytest.raises(Abandoned), tracked.change():
            tracked.document.replace_raw("app", copy.deepcopy(new))
            raise Abandoned
        with tracked.change():
            tracked.document.replace_raw("app", new)
        assert dump(tracked.raw, order="sorted") == expected
