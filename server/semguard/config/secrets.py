"""Vault references and Kubernetes Secrets, read from the environment and from mounted files."""

import base64
import json
import os
import re
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, unquote

from semguard.config.document import Map, Seq, require_variables, shown
from semguard.config.files import Files, decode
from semguard.config.source import Mark, Problem
from semguard.errors import SemguardError

FOLDER_VARIABLE = "SEMGUARD_SECRETS_DIR"
DEFAULT_FOLDER = "/run/secrets"

_REFERENCE = re.compile(r"\{vault://(?P<vault>[\w-]+)/(?P<path>[^?#{}]+)(?:\?(?P<query>[^#{}]*))?(?:#(?P<age>[12]))?\}")
_FORMS = "{vault://env/NAME} or {vault://fs/FILE}"


def _folder() -> Path:
    return Path(os.environ.get(FOLDER_VARIABLE) or DEFAULT_FOLDER)


class Secrets:
    def __init__(self, files: Files) -> None:
        self._files = files
        # Kong's vault entities, and the Secrets among the manifests.
        self.vaults: list[Map] = []
        self.manifests: list[Map] = []

    def resolve(self, value: Any, at: Mark | None = None) -> Any:
        """A copy of a config block in plain types, with each reference replaced by its secret."""
        if isinstance(value, Map):
            return {key: self.resolve(item, value.at(key) or at) for key, item in value.items()}
        if isinstance(value, Seq):
            return [self.resolve(item, value.spots[n].key if n in value.spots else at) for n, item in enumerate(value)]
        if not isinstance(value, str):
            return value
        require_variables(value, at)
        if "{vault:" not in value:
            return value
        try:
            return self._look_up(value.strip())
        except SemguardError as error:
            raise Problem(str(error), at) from None

    def _look_up(self, reference: str) -> str:
        parts = _REFERENCE.fullmatch(reference)
        if not parts:
            raise SemguardError(f"a vault reference is the whole value, as {_FORMS}; put any 'Bearer ' in the secret")
        entity = next((vault for vault in self.vaults if vault.text("prefix") == parts["vault"]), Map())
        backend, options = entity.text("name") or parts["vault"], entity.map("config")
        prefix = dict(parse_qsl(parts["query"] or "")).get("prefix") or options.text("prefix")
        resource, _, member = unquote(parts["path"]).rpartition("/")
        if not resource:
            resource, member = member, ""
        if backend == "env":
            origin = (prefix + resource + ("_previous" if parts["age"] == "2" else "")).replace("-", "_").upper()
            if origin not in os.environ:
                raise SemguardError(f"the environment variable {shown(origin)} is not set")
            secret = os.environ[origin]
        elif backend == "fs":
            path, member = _secret_file(prefix or os.environ.get("KONG_VAULT_FS_PREFIX"), resource, member)
            origin, secret = str(path), self._read(path)
        else:
            raise SemguardError(
                f"the vault '{backend}' cannot be read here; put the secret in a variable or a file, and use {_FORMS}"
            )
        secret = _member(secret, member, origin) if member else secret
        if not secret.strip():
            raise SemguardError(f"the secret in {origin} is empty")
        return _from_base64(secret, origin) if options.flag("base64_decode", False) else secret

    def _read(self, path: Path) -> str:
        text, guessed = decode(self._files.read(path), path)
        if guessed:
            raise SemguardError(f"{path} is not UTF-8 text")
        return text.rstrip("\r\n")

    def kubernetes(self, reference: Map, namespace: str) -> str:
        """The value that a `secretKeyRef` names: from a Secret in the same file, or else from one that is mounted."""
        name, key = reference.text("name"), reference.text("key")
        if not all(re.fullmatch(r"\.?[\w-][\w.-]*", part) for part in (name, key)):
            raise Problem("secretKeyRef needs the name of a Secret and a key in it", reference.start)
        namespace = reference.text("namespace") or namespace
        path = _folder() / name / key
        try:
            for manifest in self.manifests:
                metadata = manifest.map("metadata")
                if metadata.text("name") == name and metadata.text("namespace") in ("", namespace or "default"):
                    if plain := manifest.map("stringData").text(key):
                        return plain
                    if encoded := manifest.map("data").text(key):
                        return _from_base64(encoded, f"the Secret {name}")
            return self._read(path)
        except SemguardError as error:
            advice = f"mount the Secret at {path.parent}, set {FOLDER_VARIABLE}, or add the Secret to this file"
            raise Problem(f"{error}; {advice}", reference.start) from None


def _secret_file(prefix: str | None, resource: str, last: str) -> tuple[Path, str]:
    """The last part of a reference is a file if what precedes it is a folder, and otherwise a JSON member."""
    if prefix and not Path(prefix).is_absolute():
        raise SemguardError("the prefix of a file vault must be an absolute path")
    path = (Path(prefix) if prefix else _folder()) / resource
    return (path / last, "") if os.path.isdir(path) else (path, last)


def _member(secret: str, member: str, origin: str) -> str:
    try:
        value = json.loads(secret)[member]
    except (ValueError, LookupError, TypeError, RecursionError):
        raise SemguardError(f"{origin} does not hold a JSON object with the member '{shown(member)}'") from None
    return value if isinstance(value, str) else json.dumps(value)


def _from_base64(encoded: str, origin: str) -> str:
    try:
        return base64.b64decode("".join(encoded.split()), validate=True).decode()
    except ValueError:
        raise SemguardError(f"{origin} does not hold base64 of UTF-8 text") from None
