"""The base of every settings class."""

from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any, Literal, get_args, get_origin
from urllib.parse import urlsplit

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, SecretStr, model_validator


@dataclass(frozen=True)
class NoEffect:
    """Marks a Kong field that is accepted, and warned about when it is set."""

    reason: str


@dataclass(frozen=True)
class Deprecated:
    """Marks a field whose value is copied to the one that replaced it."""

    successor: str


def no_effect(reason: str, default: Any = None) -> Any:
    field: Any = Field(default, description=f"Has no effect here: {reason}.")
    field.metadata.append(NoEffect(reason))
    return field


def deprecated(successor: str, default: Any = None) -> Any:
    field: Any = Field(default, description=f"Deprecated: use {successor}.")
    field.metadata.append(Deprecated(successor))
    return field


def _http_url(value: str) -> str:
    try:
        url = urlsplit(value)
        if url.scheme in ("http", "https") and url.hostname and url.port != 0 and len(value.split()) == 1:
            return value
    except ValueError:
        pass
    raise ValueError("must be a URL that starts with http:// or https://")


Url = Annotated[str, AfterValidator(_http_url)]
Port = Annotated[int, Field(ge=0, le=65535)]
Distance = Annotated[float, Field(ge=0, le=2)]
Bytes = Annotated[int, Field(ge=0)]


def is_unset(value: object) -> bool:
    """Dumps spell an unset field as null, and Lua cannot tell an empty list from an empty mapping."""
    return value is None or (isinstance(value, str | list | dict) and not value)


def choices(annotation: Any) -> tuple[str, ...]:
    """The values of an enum field, optional or not; nothing for any other field."""
    if get_origin(annotation) is Literal:
        return get_args(annotation)
    return tuple(choice for member in get_args(annotation) for choice in choices(member))


@cache
def _spellings(model: type[BaseModel]) -> dict[str, dict[str, str] | None]:
    """For each field, its enum values by their lower case; None for a secret."""
    return {
        name: None if SecretStr in get_args(field.annotation) else {c.lower(): c for c in choices(field.annotation)}
        for name, field in model.model_fields.items()
    }


class Settings(BaseModel):
    """Frozen and hashable, so that equal settings can share one embedder or store."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        hide_input_in_errors=True,
        defer_build=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
    )

    @classmethod
    def _expand(cls, written: Any) -> Any:
        """Turn short and deprecated forms into the full one."""
        return written

    @model_validator(mode="before")
    @classmethod
    def _tidy(cls, written: Any) -> Any:
        written = cls._expand(written)
        if not isinstance(written, dict):
            return written
        fields, tidy = _spellings(cls), {}
        for key, value in written.items():
            if key in fields and isinstance(value, str):
                enum = fields[key]
                value = value.rstrip("\r\n") if enum is None else enum.get(value.strip().lower(), value.strip())
            if key not in fields or not is_unset(value):
                tidy[key] = value
        return tidy
