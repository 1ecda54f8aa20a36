"""Hosts, each a network namespace with a server and a Sentinel. The clients are outside."""

import shutil
import signal
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

SERVER_PORT, PRIMARY_PORT, SENTINEL_PORT = 6379, 6380, 26379
PATIENCE_SECS = 120
# The last host is a spare.
HOST_NUMBERS = (1, 2, 3, 4)


def ip(arguments: str) -> None:
    subprocess.run(["ip", *arguments.split()], check=True)


def add_host(name: str, address: str) -> None:
    ip(f"netns add {name}")
    ip(f"link add {name} type veth peer name eth0 netns {name}")
    ip(f"link set {name} master lab up")
    ip(f"-n {name} address add {address}/24 dev eth0")
    for device in ("lo", "eth0"):
        ip(f"-n {name} link set {device} up")


def connect(address: str, port: int, **options: Any) -> redis.Redis:
    """It never sends a request twice, so each reply belongs to one attempt."""
    options |= {"socket_timeout": 3, "decode_responses": True, "retry": Retry(NoBackoff(), 0)}
    return redis.Redis(connection_pool=redis.ConnectionPool(host=address, port=port, **options))


def wait_until(what: str, holds: Callable[[], bool]) -> None:
    deadline = time.monotonic() + PATIENCE_SECS
    while time.monotonic() < deadline:
        try:
            if holds():
                return
        except redis.RedisError:
            pass
        time.sleep(0.02)
    raise TimeoutError(f"gave up waiting until {what}")


class Host:
    # Each gets a client of its own.
    client_ports: tuple[int, ...] = (SERVER_PORT,)

    def __init__(self, number: int, program: str, folder: Path, settings: str) -> None:
        self.name, self.address = f"host{number}", f"10.0.0.{number}"
        # What the other servers and the Sentinels call it.
        self.known_as = self.address
        self.program, self.folder = program, folder / self.name
        self.settings = settings
        self.processes: list[subprocess.Popen[bytes]] = []
        self.server = self.connect(SERVER_PORT)
        self.sentinel = self.connect(SENTINEL_PORT)

        add_host(self.name, self.address)
        self.folder.mkdir()
        self.configure("10.0.0.1")

    def connect(self, port: int) -> redis.Redis:
        return connect(self.address, port)

    def configure(self, primary: str) -> None:
        following = "" if primary == self.address else f"replicaof {primary} {SERVER_PORT}"
        (self.folder / "server.conf").write_text(
            f'protected-mode no\nsave ""\nrepl-diskless-sync-delay 0\n'
            f"{following}\n{self.settings}\n"
        )
        (self.folder / "sentinel.conf").write_text(
            f"protected-mode no\nsentinel monitor lab {primary} {SERVER_PORT} 2\n"
            "sentinel down-after-milliseconds lab 1000\nsentinel failover-timeout lab 4000\n"
        )

    def data(self) -> list[Path]:
        return [path for path in self.folder.iterdir() if path.suffix not in (".conf", ".log")]

    def wipe(self) -> None:
        for path in self.data():
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink()

    def copy_data_of(self, other: "Host") -> None:
        other.server.execute_command("SAVE")
        for path in other.folder.glob("dump.rdb*"):
            if not path.name.startswith("dump.rdb.quorum."):
                shutil.copy(path, self.folder)

    def start(self, with_sentinel: bool = True) -> None:
        self.spawn("server.conf")
        if with_sentinel:
            self.spawn("sentinel.conf", "--sentinel")

    def spawn(self, config: str, *flags: str) -> None:
        command = ["ip", "netns", "exec", self.name, self.program, config, *flags]
        with (self.folder / f"{Path(config).stem}.log").open("ab") as log:
            process = subprocess.Popen(command, cwd=self.folder, stdout=log, stderr=log)
        self.processes.append(process)

    def signal(self, number: signal.Signals) -> None:
        for process in self.processes:
            process.send_signal(number)

    def kill(self) -> None:
        self.signal(signal.SIGKILL)
        while self.processes:
            self.processes.pop().wait()

    def stop(self) -> None:
        self.signal(signal.SIGTERM)
        while self.processes:
            status = self.processes.pop().wait(PATIENCE_SECS)
            if status != 0:
                raise RuntimeError(f"a process on {self.name} stopped with status {status}")

    def set_link(self, other: "Host", is_up: bool) -> None:
        """Packets vanish, as on a real network: each side sends them to a card that is not there."""
        for near, far in ((self, other), (other, self)):
            if is_up:
                ip(f"-n {near.name} neighbour del {far.address} dev eth0")
            else:
                ip(
                    f"-n {near.name} neighbour replace {far.address} dev eth0 lladdr 02:00:00:00:00:01"
                )

    def other_sentinels(self) -> list[dict[str, object]]:
        return cast(list[dict[str, object]], self.sentinel.sentinel_sentinels("lab"))

    def knows_sentinels_of(self, hosts: list["Host"]) -> bool:
        return len(self.other_sentinels()) == len(hosts) - 1

    def named_primary(self) -> str:
        return str(self.sentinel.execute_command("SENTINEL", "GET-MASTER-ADDR-BY-NAME", "lab")[0])


def build_network() -> None:
    ip("link add lab type bridge")
    ip("address add 10.0.0.100/24 dev lab")
    ip("link set lab up")
