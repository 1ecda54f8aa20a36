"""Takes the chart's group through rolling updates under a writer. `scripts/rollout` runs it."""

import json
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import arguments
import redis
from cluster import Cluster, Pod, render
from container import Image
from lab import build_network, connect, wait_until


class Writer(threading.Thread):
    """Adds 0, 1, 2 and so on to a set, each until it is acknowledged, where the Sentinels say."""

    key = "written"

    def __init__(self, cluster: Cluster) -> None:
        super().__init__(daemon=True)
        self.count, self.longest_pause_secs = 0, 0.0
        self._cluster = cluster
        self._attempts = 0
        self._is_stopped = False

    def run(self) -> None:
        primary, acknowledged_at = None, time.monotonic()
        while not self._is_stopped:
            try:
                primary = primary or self.find_primary()
                primary.sadd(self.key, self.count)
            except redis.RedisError:
                primary = None
            else:
                self.count += 1
                pause_secs = time.monotonic() - acknowledged_at
                self.longest_pause_secs = max(self.longest_pause_secs, pause_secs)
                acknowledged_at += pause_secs
            time.sleep(0.002)

    def find_primary(self) -> redis.Redis:
        cluster = self._cluster
        options = {"password": cluster.environment()["PASSWORD"], "socket_connect_timeout": 0.25}
        self._attempts += 1
        asked = cluster.pods[self._attempts % len(cluster.pods)]
        sentinel = connect(cluster.names[asked.name], cluster.port("sentinel"), **options)
        name, port = sentinel.execute_command("SENTINEL", "GET-MASTER-ADDR-BY-NAME", "main")
        return connect(cluster.names[name], int(port), **options)

    def wait_for_progress(self) -> None:
        target = self.count + 20
        wait_until("more writes are acknowledged", lambda: self.count >= target)

    def stop(self) -> None:
        self.wait_for_progress()
        self._is_stopped = True
        self.join()

    def count_lost(self) -> int:
        written: set[str] = self.find_primary().execute_command("SMEMBERS", self.key)
        return sum(str(number) not in written for number in range(self.count))


class PlainWriter(Writer):
    """It knows only the Service, which leads to each ready pod in turn."""

    key = "written-plainly"

    def find_primary(self) -> redis.Redis:
        cluster = self._cluster
        (port,) = cluster.objects["Address"]["spec"]["ports"]
        ready = [pod for pod in cluster.pods if is_ready(pod, patience_secs=0.25)]
        if not ready:
            raise redis.ConnectionError("no pod is ready")
        self._attempts += 1
        address = ready[self._attempts % len(ready)].address
        options = {"password": cluster.environment()["PASSWORD"], "socket_connect_timeout": 0.25}
        return connect(address, cluster.port(port["targetPort"]), **options)


def check_objects(objects: dict[str, dict], image: Image) -> None:
    """What the stand-in for Kubernetes takes for granted."""
    owner, service = objects["StatefulSet"]["spec"], objects["Service"]
    labels, pod = owner["template"]["metadata"]["labels"], owner["template"]["spec"]
    budget = objects["PodDisruptionBudget"]["spec"]
    assert owner["podManagementPolicy"] == "Parallel"
    assert owner["serviceName"] == service["metadata"]["name"]
    assert service["spec"]["clusterIP"] == "None" and service["spec"]["publishNotReadyAddresses"]
    assert labels == service["spec"]["selector"] == owner["selector"]["matchLabels"]
    assert labels == objects["Address"]["spec"]["selector"]
    assert budget == {"maxUnavailable": 1, "selector": owner["selector"]}
    user = "{runAsUser}:{runAsGroup}".format(**pod["securityContext"])
    assert user == image.config["User"]
    (container,) = pod["containers"]
    assert container["image"] == image.name
    assert "command" not in container and "initContainers" not in pod


def check_values(objects: dict[str, dict]) -> None:
    def checksum(rendered: dict[str, dict]) -> str:
        annotations = rendered["StatefulSet"]["spec"]["template"]["metadata"]["annotations"]
        return annotations["checksum/config"]

    changed = render("--set", "members=5,existingSecret=mine,config=maxmemory 1gb")
    text = changed["ConfigMap"]["data"]["regent.conf"]
    assert text.count(":6379") == 5 and "\nmaxmemory 1gb" in text and "Secret" not in changed
    assert checksum(changed) != checksum(objects) == checksum(render())
    for value, cause in [("members=2", "from 3 to 15"), ("groupName=a b", "only letters")]:
        try:
            render("--set", value)
        except subprocess.CalledProcessError as refusal:
            assert cause in refusal.stderr, refusal.stderr
        else:
            raise AssertionError(f"{value} was accepted")


def is_ready(pod: Pod, patience_secs: float = 30) -> bool:
    return pod.probe("readinessProbe", patience_secs)[0] == 200


def replace(pod: Pod, others: list[Pod], loses_volume: bool) -> None:
    """It returns as soon as the probe says ready. The others must be ready all the while."""

    def is_back() -> bool:
        for other in others:
            code, reason = other.probe("readinessProbe")
            # A loaded machine can hold any process up for longer than the probe waits.
            assert code == 200 or "has been busy" in reason, f"{other.name}: {reason}"
            assert other.probe("livenessProbe")[0] == 200
        return is_ready(pod)

    pod.stop()
    if loses_volume:
        pod.lose_volume()
    pod.start()
    wait_until(f"{pod.name} is ready", is_back)


def roll(cluster: Cluster, updates: int) -> None:
    pods = cluster.pods
    for pod in pods:
        pod.start()
    wait_until("every pod is ready", lambda: all(map(is_ready, pods)))
    wait_until("every name is published", lambda: len(cluster.names) == len(pods))
    writers = [Writer(cluster), PlainWriter(cluster)]
    for writer in writers:
        writer.start()
        writer.wait_for_progress()
    for update in range(updates):
        for pod in reversed(pods):
            # Every second update also takes each pod's volume.
            replace(pod, [it for it in pods if it is not pod], loses_volume=update % 2 == 1)
        if update == 0:
            history = json.loads(pods[0].get("/status")[1])["groups"][0]["failovers"]
            assert any(it["cause"] == "handover" for it in history), history
    for writer in writers:
        writer.stop()

    lost = sum(writer.count_lost() for writer in writers)
    count = sum(writer.count for writer in writers)
    by_sentinel, plain = (f"{writer.longest_pause_secs * 1000:.0f} ms" for writer in writers)
    wait_until("the group is whole", lambda: all(it.get("/safe-to-stop")[0] == 200 for it in pods))
    print(
        f"{updates} rolling updates: {count} writes acknowledged, {lost} lost. "
        f"The longest pause was {by_sentinel} by the Sentinels, and {plain} by the Service."
    )
    assert lost == 0


def main() -> None:
    build_network()
    with tempfile.TemporaryDirectory(prefix="regent-rollout.") as name:
        folder = Path(name)
        try:
            image = Image(Path(sys.argv[1]), folder)
            arguments.check(image, folder)
            objects = render()
            check_objects(objects, image)
            check_values(objects)
            roll(Cluster(image, objects, folder), int(sys.argv[2]))
        except BaseException:
            for log in sorted([*folder.glob("log"), *folder.glob("pod*/log")]):
                print(f"---- {log} ----", *log.read_text().splitlines()[-150:], sep="\n")
            raise


if __name__ == "__main__":
    main()
