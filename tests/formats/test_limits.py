"""Each stated limit refuses what is past it."""

import gzip
import json
import struct
import zlib

import pytest

from semguard.formats.apis.openai_chat import CHAT
from semguard.formats.encodings import Decoder
from semguard.formats.errors import TooLarge, Unreadable
from semguard.formats.reply import ReplyReader
from tests.support.compression import COMPRESSORS
from tests.support.oversized import OVERSIZED_REPLIES


def read(body):
    reader = ReplyReader(CHAT, "text/event-stream")
    for _ in reader.feed(body, end=True):
        pass
    return reader.transcript.texts()


@pytest.mark.parametrize("name", OVERSIZED_REPLIES)
def test_reply_past_a_limit_is_refused(name):
    with pytest.raises(TooLarge):
        read(OVERSIZED_REPLIES[name]())


def test_punctuation_inside_strings_does_not_count_as_values():
    text = "a, [b] {c} " * 400_000
    assert list(read(json.dumps({"choices": [{"text": text}]}).encode()).values()) == [text]


@pytest.mark.parametrize("encoding", COMPRESSORS)
def test_inflation_stops_at_the_limit(encoding):
    assert Decoder(encoding, 1000).feed(COMPRESSORS[encoding](b"a" * 1000), end=True) == b"a" * 1000
    with pytest.raises(TooLarge):
        Decoder(encoding, 1000).feed(COMPRESSORS[encoding](b"a" * 1001), end=True)


@pytest.mark.parametrize("encoding", COMPRESSORS)
def test_cut_off_or_padded_compression_is_unreadable(encoding):
    compressed = COMPRESSORS[encoding](b"abc" * 100)
    for body in (compressed[:-2], compressed + b"\xff\xff\xff\xff\xff\xff"):
        with pytest.raises(Unreadable):
            Decoder(encoding, 1000).feed(body, end=True)


def test_stacked_encodings_further_members_and_raw_deflate_are_decoded():
    assert Decoder("gzip, BR", 99).feed(COMPRESSORS["br"](gzip.compress(b"a")), end=True) == b"a"
    assert Decoder("gzip", 99).feed(gzip.compress(b"a") + gzip.compress(b"b"), end=True) == b"ab"
    assert Decoder("deflate", 99).feed(zlib.compress(b"a", wbits=-15), end=True) == b"a"


def test_aws_frame_that_claims_a_huge_size_is_refused_from_its_prelude():
    lengths = struct.pack(">II", 30 << 20, 0)
    with pytest.raises(TooLarge):
        list(ReplyReader(CHAT).feed(lengths + zlib.crc32(lengths).to_bytes(4), end=False))
