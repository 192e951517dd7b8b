"""Renders the chart with Helm, and runs its pods as local processes."""

import sys
import sysconfig
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import pytest
import yaml

from tests.support.processes import free_port, running
from tests.support.samples import MEDICAL_RULE
from tests.support.stack import Guard, is_serving

ROOT = Path(__file__).parents[2]
CHART = ROOT / "deploy/helm/semguard"
RULES = {"rules": {"deny_responses": [MEDICAL_RULE]}}
ISTIO = {"attach": "istio"}
ENVOY_GATEWAY = {"attach": "envoy-gateway", "envoyGateway": {"gateway": "eg"}}
NAME, NAMESPACE = "edge-semguard", "guards"


def helm():
    return pytest.importorskip("helm_python", reason="helm-python-sdk has no wheel for this platform")


@cache
def chart():
    return helm().Chart.load(CHART)


def load_yaml(text):
    return yaml.load_all(text, yaml.CSafeLoader)


class Release(list):
    def all(self, kind):
        return [each for each in self if each["kind"] == kind]

    def one(self, kind):
        [only] = self.all(kind)
        return only

    def guard_pod(self):
        return self.one("Deployment")["spec"]["template"]


def render(values, name="edge"):
    chart().validate_schema(values)
    files = chart().render(values, name=name, namespace=NAMESPACE)
    return Release(each for path, text in files.items() if path.endswith(".yaml") for each in load_yaml(text) if each)


def project(folder, files):
    """Write a volume as the kubelet does: each file is a link through `..data`, which one rename replaces."""
    version = folder / f"..{len(list(folder.iterdir()))}"
    version.mkdir()
    for name, text in files.items():
        (version / name).write_text(text)
        if not (folder / name).is_symlink():
            (folder / name).symlink_to(f"..data/{name}")
    (folder / "..next").symlink_to(version.name)
    (folder / "..next").replace(folder / "..data")


class Node:
    """Stands in for the kubelet: mounts go under one folder, and the pod's ports become free loopback ones."""

    def __init__(self, folder, release, secrets=None):
        self.folder, self.release, self.secrets = folder, release, secrets or {}
        self.ports = {port["containerPort"]: free_port() for port in self._guard()["ports"]}

    def _guard(self):
        return self.release.guard_pod()["spec"]["containers"][0]

    def mount(self, pod):
        maps = {each["metadata"]["name"]: each["data"] for each in self.release.all("ConfigMap")}
        volumes = {volume["name"]: volume for volume in pod["volumes"]}
        for mount in pod["containers"][0]["volumeMounts"]:
            folder, volume = self.folder / mount["mountPath"].lstrip("/"), volumes[mount["name"]]
            folder.mkdir(parents=True, exist_ok=True)
            if "configMap" in volume:
                project(folder, maps[volume["configMap"]["name"]])
            elif "secret" in volume:
                project(folder, self.secrets[volume["secret"]["secretName"]])

    def start(self, pod):
        """Mounts the pod's volumes, and returns its command and environment."""
        self.mount(pod)
        [container] = pod["containers"]
        programs = {"semguard": Path(sysconfig.get_path("scripts"), "semguard"), "python": sys.executable}
        program, *words = [*container.get("command", ["semguard"]), *container["args"]]
        env = {"SEMGUARD_SECRETS_DIR": str(self.folder / "run/secrets"), "TMPDIR": str(self.folder / "tmp")}
        for variable in container.get("env", []):
            source = variable.get("valueFrom", {}).get("secretKeyRef")
            env[variable["name"]] = self.secrets[source["name"]][source["key"]] if source else variable["value"]
        return [programs[program], *map(self._localise, words)], env

    def _localise(self, word):
        for port, local in self.ports.items():
            for host in ("0.0.0.0", f"{NAME}.{NAMESPACE}.svc"):
                word = word.replace(f"={host}:{port}", f"=127.0.0.1:{local}")
        return word.replace("=/etc/", f"={self.folder}/etc/").replace("$$", "$")

    def probe(self, name):
        check = self._guard()[name]["grpc"]
        return is_serving(self.ports[check["port"]], check.get("service", ""))

    def service_port(self, name):
        [port] = [port for port in self.release.all("Service")[0]["spec"]["ports"] if port["name"] == name]
        return next(
            self.ports[each["containerPort"]] for each in self._guard()["ports"] if each["name"] == port["targetPort"]
        )

    @contextmanager
    def running_guard(self):
        with running(*self.start(self.release.guard_pod()["spec"])) as process:
            process.wait_for(lambda: all(map(self.probe, ("startupProbe", "livenessProbe", "readinessProbe"))))
            config = self.folder / "etc/semguard/semguard.yaml"
            yield Guard(process, config, self.service_port("grpc"), self.service_port("http-metrics"))
