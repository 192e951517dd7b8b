import json

import pytest
import yaml

from semguard.config.loader import load_config
from semguard.config.rewrite import with_calibration
from tests.support.kong import admin_plugin, manifest
from tests.support.samples import response_guard

NAME = "ai-semantic-response-guard"
RULES = "rules: {deny_responses: [médical 💊]}"
CONFIG = yaml.safe_load(RULES)
SECRET = {"kind": "Secret", "metadata": {"name": "s"}, "stringData": {"k": RULES}}
SHARED = f"_plugin_configs: {{s: {{{RULES}}}}}\nplugins:\n- name: {NAME}\n  _config: s\n"

FILES = {
    "block": yaml.safe_dump({"plugins": [response_guard(), response_guard()]}),
    "json": json.dumps({"plugins": [response_guard(**CONFIG), response_guard()]}),
    "admin": json.dumps({"data": [admin_plugin(NAME, CONFIG)] * 2, "next": None}, indent=2),
    "manifests": yaml.safe_dump_all([manifest(NAME, CONFIG), manifest(NAME, CONFIG)]),
    "secret": yaml.safe_dump_all(
        [manifest(NAME, None, configFrom={"secretKeyRef": {"name": "s", "key": "k"}}), SECRET]
    ),
    "calibrated": yaml.safe_dump(
        {"plugins": [response_guard(calibration="old.json"), response_guard(calibration=None)]}
    ),
    "shared": SHARED,
    "shared, blank": SHARED + "  config:\n",
    "shared, empty": SHARED + "  config: {}\n",
    "alias": f"- name: {NAME}\n  config: &c\n    {RULES}\n- name: {NAME}\n  config: *c\n",
    "merge": f"- name: {NAME}\n  config: &c {{{RULES}}}\n- name: {NAME}\n  config:\n    <<: *c\n",
    "merged plugin": f"- &p\n  name: {NAME}\n  config: {{{RULES}}}\n- <<: *p\n  instance_name: b\n",
    "aliased plugin": f"routes:\n- plugins: &p [{{name: {NAME}, config: {{{RULES}}}}}]\n- plugins: *p\n",
    "windows": f"\ufeff# é\r\nname: {NAME}\r\nconfig:\r\n  {RULES}\r\n".encode("utf-16-le"),
}
# Two plugins that are one piece of text cannot differ.
ONE_TEXT = ("aliased plugin", "merged plugin")


@pytest.mark.parametrize("case", FILES)
@pytest.mark.parametrize("picked", [slice(1), slice(-1, None), slice(None)], ids=["first", "last", "all"])
def test_only_the_calibration_of_the_given_plugins_changes(write, case, picked):
    write("", "old.json")
    source = write(FILES[case])
    before = load_config(source).plugins
    files = {plugin: write("", f"new: {n}.json") for n, plugin in enumerate(before[picked])}
    text = with_calibration(source, {plugin: path.name for plugin, path in files.items()})
    for old, new in zip(before, load_config(write(text, "tuned.yaml")).plugins, strict=True):
        expected = [*files.values()][-1] if case in ONE_TEXT else files.get(old, old.settings.calibration)
        assert new.settings == old.settings.model_copy(update={"calibration": expected})
    if case in ("json", "admin"):
        assert json.loads(text)


def test_comments_and_references_stay_as_written(write, monkeypatch):
    monkeypatch.setenv("DECK_KEY", "hunter2\nsecond")
    monkeypatch.setenv("USER_NAME", "hunter3")
    head = f"""\
# Reviewed each quarter.
partials:
  - name: store
    type: vectordb
    config:
      redis:
        username: "{{vault://env/user-name}}"
        password: |
          ${{{{ env "DECK_KEY" | indent 10 }}}}
plugins:
  - name: {NAME}
    partials: [{{name: store}}]
    config:
"""
    source = write(f"{head}      {RULES}  # why\n")
    text = with_calibration(source, {load_config(source).plugins[0]: "c.json"})
    assert text == f'{head}      calibration: "c.json"\n      {RULES}  # why\n'


@pytest.mark.parametrize("told", [True, False])
def test_other_paths_still_hold_from_another_folder(write, tmp_path, told):
    for name in ("model/weights", "old.json", "out/new.json"):
        write("", name)
    model = {"model": {"provider": "onnx", "name": "model"}}
    source = write(yaml.safe_dump([response_guard(embeddings=model), response_guard(calibration="old.json")]))
    destination = tmp_path / "out/tuned.yaml"
    text = with_calibration(source, {load_config(source).plugins[0]: "new.json"}, destination if told else None)
    first, second = (plugin.settings for plugin in load_config(write(text, "out/tuned.yaml")).plugins)
    assert (tmp_path / "model").samefile(first.embeddings.model.name)
    assert (first.calibration, second.calibration.resolve()) == (tmp_path / "out/new.json", tmp_path / "old.json")
    assert (str(tmp_path) in text) != told
