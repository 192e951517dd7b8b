"""The fuzz targets on seeded mutations, quickly. `make fuzz` goes deeper."""

import json
import random
from contextlib import suppress

import pytest

from fuzz.seeds import seeds
from fuzz.targets import TARGETS
from semguard.formats.apis.openai_chat import CHAT
from semguard.formats.errors import Unreadable
from semguard.formats.reply import ReplyReader

ODD_VALUES = [
    None,
    0,
    -1.5,
    True,
    "",
    "two words",
    "\ud83d",
    [],
    {},
    [[]],
    [None, 1],
    ["a"],
    {"type": []},
    {"text": {}},
]


def with_bytes_changed(seed, generator):
    data = bytearray(seed)
    for _ in range(generator.randint(0, 3)):
        at, source = generator.randrange(len(data)), generator.randrange(len(data))
        data[at : at + generator.randint(0, 2)] = seed[source : source + generator.randint(1, 9)]
    return bytes(data)


def with_values_changed(value, generator):
    if generator.random() < 0.06:
        return generator.choice(ODD_VALUES)
    if isinstance(value, dict):
        return {key: with_values_changed(item, generator) for key, item in value.items()}
    return [with_values_changed(item, generator) for item in value] if isinstance(value, list) else value


@pytest.mark.parametrize("name", TARGETS)
def test_damaged_bytes_are_read_or_refused(name):
    generator, starts = random.Random(1), seeds(name)
    for _ in range(600):
        TARGETS[name](with_bytes_changed(generator.choice(starts), generator))


@pytest.mark.parametrize(("name", "prefix"), [("reply", 2), ("prompt", 1)])
def test_values_of_the_wrong_type_are_read_or_refused(name, prefix):
    generator, documents = random.Random(2), []
    for seed in seeds(name):
        for text in (seed[prefix:], *(line[5:] for line in seed[prefix:].splitlines() if line.startswith(b"data:"))):
            with suppress(ValueError):
                documents.append(json.loads(text))
    for _ in range(4000):
        document = with_values_changed(generator.choice(documents), generator)
        TARGETS[name](generator.randbytes(1) + b"\xff" * (prefix - 1) + json.dumps(document).encode())


@pytest.mark.parametrize("tail", [b"[", b",", b"]", b"{"])
def test_stray_mark_after_a_document_is_refused_however_it_arrives(tail):
    for chunks in ([b"{}" + tail], [b"{}", tail]):
        reader = ReplyReader(CHAT)
        with pytest.raises(Unreadable):
            [list(reader.feed(chunk, end=chunk is chunks[-1])) for chunk in chunks]
