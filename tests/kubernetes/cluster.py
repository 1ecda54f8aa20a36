"""As much of Kubernetes as the chart's objects need: volumes, variables, names and probes."""

import base64
import http.client
import itertools
import os
import re
import shutil
import subprocess
import threading
from pathlib import Path

import yaml
from container import Container, Image
from lab import add_host, ip

CHART = "conf/helm/regent"
# For this long, the other pods still find a pod at its old address, as behind a caching resolver.
STALE_NAME_SECS = 1.5
ADDRESSES = (f"10.0.0.{number}" for number in itertools.count(101))


def render(*options: str) -> dict[str, dict]:
    """The chart's objects, by kind. The Service that is not headless is under `Address`."""
    command = ["helm", "template", "shop", CHART, "--namespace", "data", *options]
    text = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return {key_of(found): found for found in yaml.safe_load_all(text) if found}


def key_of(found: dict) -> str:
    is_address = found["kind"] == "Service" and "clusterIP" not in found["spec"]
    return "Address" if is_address else found["kind"]


class Cluster:
    def __init__(self, image: Image, objects: dict[str, dict], folder: Path) -> None:
        self.image, self.objects, self.folder = image, objects, folder
        self.template = objects["StatefulSet"]["spec"]["template"]["spec"]
        (self.container,) = self.template["containers"]
        self.pods = [Pod(self, it) for it in range(objects["StatefulSet"]["spec"]["replicas"])]
        # What the cluster's name server says.
        self.names: dict[str, str] = {}
        self._lock = threading.Lock()

    def files(self, kind: str, name: str) -> dict[str, str]:
        found = self.objects[kind]
        assert found["metadata"]["name"] == name, f"there is no {kind} {name}"
        if kind == "ConfigMap":
            return found["data"]
        return {key: base64.b64decode(value).decode() for key, value in found["data"].items()}

    def environment(self) -> dict[str, str]:
        sources = {it["name"]: it["valueFrom"]["secretKeyRef"] for it in self.container["env"]}
        return {name: self.files("Secret", it["name"])[it["key"]] for name, it in sources.items()}

    def port(self, name: str) -> int:
        return next(it["containerPort"] for it in self.container["ports"] if it["name"] == name)

    def publish(self, name: str, address: str) -> None:
        with self._lock:
            self.names[name] = address
        self.write_names()

    def write_names(self) -> None:
        """A pod always knows its own address. The text keeps its length, so no look-up finds less."""
        with self._lock:
            for pod in self.pods:
                known = self.names | {pod.name: pod.address}
                text = "".join(f"{address} {name}\n" for name, address in known.items())
                with (pod.folder / "hosts").open("r+") as file:
                    file.write(text.ljust(1000))


class Pod:
    def __init__(self, cluster: Cluster, ordinal: int) -> None:
        owner = cluster.objects["StatefulSet"]
        metadata, service = owner["metadata"], owner["spec"]["serviceName"]
        self.name = (
            f"{metadata['name']}-{ordinal}.{service}.{metadata['namespace']}.svc.cluster.local"
        )
        self.address = "0.0.0.0"
        self.folder = cluster.folder / f"pod{ordinal}"
        self.folder.mkdir()
        (self.folder / "hosts").touch()
        self._cluster = cluster

    def start(self) -> None:
        cluster = self._cluster
        self.address = next(ADDRESSES)
        add_host(self.folder.name, self.address)
        cluster.write_names()
        threading.Timer(STALE_NAME_SECS, cluster.publish, (self.name, self.address)).start()

        mounts = {"/etc/hosts": (self.folder / "hosts", False)}
        for mount in cluster.container["volumeMounts"]:
            mounts[mount["mountPath"]] = (self._volume(mount["name"]), not mount.get("readOnly"))
        environment = cluster.environment()
        arguments = [
            re.sub(r"\$\((\w+)\)", lambda found: environment[found[1]], argument)
            for argument in cluster.container["args"]
        ]
        log = self.folder / "log"
        self.container = Container(
            cluster.image, self.folder.name, arguments, mounts, log, environment
        )

    def stop(self) -> None:
        """Its address goes with it, so whatever is sent there later is lost."""
        self.container.stop(self._cluster.template["terminationGracePeriodSeconds"])
        ip(f"link delete {self.folder.name}")
        ip(f"netns delete {self.folder.name}")

    def lose_volume(self) -> None:
        shutil.rmtree(self.folder / "data")

    def probe(self, kind: str, patience_secs: float = 30) -> tuple[int, str]:
        request = self._cluster.container[kind]["httpGet"]
        return self.get(request["path"], request["port"], patience_secs)

    def get(self, path: str, port: str = "http", patience_secs: float = 30) -> tuple[int, str]:
        number = self._cluster.port(port)
        connection = http.client.HTTPConnection(self.address, number, timeout=patience_secs)
        try:
            connection.request("GET", path)
            response = connection.getresponse()
            return response.status, response.read().decode()
        except OSError as error:
            return 0, str(error)
        finally:
            connection.close()

    def _volume(self, name: str) -> Path:
        """Root owns it, and the pod reaches it through `fsGroup`."""
        cluster, folder = self._cluster, self.folder / name
        group = cluster.template["securityContext"]["fsGroup"]
        folder.mkdir(exist_ok=True)
        os.chown(folder, 0, group)
        folder.chmod(0o2775)
        claims = cluster.objects["StatefulSet"]["spec"]["volumeClaimTemplates"]
        if any(claim["metadata"]["name"] == name for claim in claims):
            return folder
        (volume,) = (it for it in cluster.template["volumes"] if it["name"] == name)
        if source := volume.get("secret"):
            stored = cluster.files("Secret", source["secretName"])
            files = {item["path"]: stored[item["key"]] for item in source["items"]}
        else:
            source = volume["configMap"]
            files = cluster.files("ConfigMap", source["name"])
        for file, text in files.items():
            (folder / file).write_text(text)
            (folder / file).chmod(source.get("defaultMode", 0o644))
        return folder
