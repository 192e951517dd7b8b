"""Logs as one JSON object a line."""

import json
import logging
import re
import sys
import traceback
from datetime import UTC, datetime

from semguard.errors import describe

_RECORD_FIELDS = {*vars(logging.makeLogRecord({})), "message", "asctime"}


def _message(record: logging.LogRecord) -> str:
    message = record.getMessage()
    # After its first words, the event loop quotes a failed task's exception or a callback's arguments.
    return re.split(r"[\n(<]", message, maxsplit=1)[0].strip() if record.name == "asyncio" else message


class JsonFormatter(logging.Formatter):
    def __init__(self, worker: int | None = None) -> None:
        super().__init__()
        self._origin = {} if worker is None else {"worker": worker}

    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "message": _message(record),
            **self._origin,
        }
        line |= {
            name: value for name, value in vars(record).items() if name not in _RECORD_FIELDS and value is not None
        }
        if record.exc_info and (error := record.exc_info[1]):
            # Frames only: an exception's own message may quote a prompt.
            frames = traceback.extract_tb(error.__traceback__)[-8:]
            line["error"] = describe(error)
            line["where"] = " > ".join(f"{frame.filename}:{frame.lineno}" for frame in frames)
        return json.dumps(line, default=str)


def configure_logging(level: str, worker: int | None = None) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(JsonFormatter(worker))
    # Other libraries stay quiet below errors: their detail includes request bodies and tokens.
    logging.basicConfig(handlers=[handler], level=logging.ERROR, force=True)
    logging.getLogger("semguard").setLevel(level.upper())
