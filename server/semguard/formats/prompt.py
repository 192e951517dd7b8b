"""Reads the text of a request."""

from functools import cache

from semguard.formats.api import Api, Document
from semguard.formats.apis.embeddings import EMBEDDINGS
from semguard.formats.messages import turn
from semguard.formats.recognise import APIS
from semguard.formats.shapes import Fields, Reading, Shape, fold, skip, sweep
from semguard.formats.transcript import Kind, Role, Transcript

_any_prose = turn(Role.USER, sweep(Kind.MAIN, prose_only=True))
_SETTINGS = ("model", "tools", "stop", "metadata")


@cache
def _prompt_fields(api: Api) -> Fields:
    """Every API's prompt members, since a server may read one that the path did not lead us to expect."""
    table: dict[str, Shape] = {}
    for other in (api, *(other for other in APIS if other is not EMBEDDINGS)):
        table |= {key: shape for key, shape in other.prompt.items() if key not in table}
    if "context" not in api.prompt:
        del table["context"]
    return Fields(table, rest=skip)


def read_prompt(api: Api, request: Document, for_masking: bool = False) -> Transcript:
    transcript = Transcript(for_masking)
    reading = Reading(transcript, is_prompt=True)
    _prompt_fields(api)(reading, [request], 0)
    if not transcript.turns:
        for key in request:
            if fold(key) not in _SETTINGS and type(request[key]) in (str, list, dict):
                _any_prose(reading, request, key)
    transcript.added.clear()
    return transcript
