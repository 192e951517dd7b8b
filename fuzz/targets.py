"""Each target takes any bytes. It may refuse them in the documented way; anything else that it raises is a fault."""

import json
import tempfile
from contextlib import suppress
from pathlib import Path

from semguard.config.loader import load_config
from semguard.errors import SemguardError
from semguard.formats.arguments import ArgumentsDecoder
from semguard.formats.encodings import Decoder
from semguard.formats.errors import Unreadable
from semguard.formats.jsontext import parse
from semguard.formats.masking import CannotMask, Edit, apply_masks
from semguard.formats.prompt import read_prompt
from semguard.formats.recognise import APIS, api_for_request
from semguard.formats.replay import as_stream, without_streaming
from semguard.formats.reply import ReplyReader

ENCODINGS = ("gzip", "deflate", "br", "zstd", "gzip, br")


def _whole_and_in_pieces(consume, body, size):
    results = []
    for chunks in ([body], [body[at : at + size] for at in range(0, len(body), size)] + [b""]):
        try:
            results.append(consume([(chunk, number == len(chunks)) for number, chunk in enumerate(chunks, 1)]))
        except Unreadable:
            results.append(None)
    return results


def reply(data):
    """The first two bytes pick the API and the size of a chunk."""
    api, size, body = APIS[sum(data[:1]) % len(APIS)], sum(data[1:2]) + 1, data[2:]

    def consume(chunks):
        reader = ReplyReader(api, for_masking=True)
        events = [read.event for chunk, end in chunks for read in reader.feed(chunk, end)]
        assert b"".join(event.raw for event in events) == body
        texts = reader.transcript.texts()
        for document in (each for event in events for each in event.documents if type(each) is dict):
            as_stream(document, include_usage=True)
        with suppress(CannotMask):
            apply_masks(reader.transcript, {group: [Edit(0, 1, "{X}")] for group in texts})
            for event in (event for event in events if event.documents):
                reader.framing.render(event)
        return list(texts.values())

    whole, in_pieces = _whole_and_in_pieces(consume, body, size)
    # Refusing more when chunked is safe. Finding other text, or letting by what was refused whole, is not.
    assert in_pieces in (whole, None)


def prompt(data):
    with suppress(Unreadable):
        request = parse(data[1:])
        if type(request) is dict:
            api_for_request(request, None)
            rewritten = parse(without_streaming(data[1:]))
            expected = {
                key: False if key == "stream" else value for key, value in request.items() if key != "stream_options"
            }
            assert json.dumps(rewritten) == json.dumps(expected)
            for text in read_prompt(APIS[data[0] % len(APIS)], request).texts().values():
                text.encode()


def encodings(data):
    def consume(chunks):
        decoder = Decoder(ENCODINGS[sum(data[:1]) % len(ENCODINGS)], 10_000)
        return b"".join(decoder.feed(chunk, end) for chunk, end in chunks)

    whole, in_pieces = _whole_and_in_pieces(consume, data[2:], sum(data[1:2]) + 1)
    assert whole is None or in_pieces is None or whole == in_pieces
    assert len(whole or b"") <= 10_000


def arguments(data):
    source = data.decode(errors="replace")
    by_character = ArgumentsDecoder()
    assert "".join(map(by_character.feed, source)).split() == ArgumentsDecoder().feed(source).split()


def config(data):
    # A reference to a file would have the fuzzer read outside its own folder.
    if b"vault" in data or b"ecret" in data:
        return
    with tempfile.TemporaryDirectory() as folder, suppress(SemguardError):
        path = Path(folder, "semguard.yaml")
        path.write_bytes(data)
        load_config(path).select("llm", "/chat", None)


TARGETS = {target.__name__: target for target in (reply, prompt, encodings, arguments, config)}
