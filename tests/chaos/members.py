"""Hosts whose servers share one config file, with the `group` line, its secret and a port."""

import ctypes
import os
import secrets
import shutil
import signal
import socket
import subprocess
from pathlib import Path
from typing import Any

import redis
from lab import HOST_NUMBERS, PRIMARY_PORT, SERVER_PORT, Host, connect

LIBC = ctypes.CDLL(None, use_errno=True)


def enter(namespace: int) -> None:
    """Moves the calling thread alone."""
    if LIBC.setns(namespace, 0) != 0:
        raise OSError(ctypes.get_errno(), "can't enter a network namespace")


class LocalConnection(redis.Connection):
    """It is made from within a host, since protected mode serves no other client."""

    def __init__(self, namespace: str, **options: Any) -> None:
        super().__init__(**options)
        self._namespace = namespace

    def _connect(self) -> socket.socket:
        with open("/proc/thread-self/ns/net") as outside, open(self._namespace) as inside:
            enter(inside.fileno())
            try:
                return super()._connect()
            finally:
                enter(outside.fileno())


class Member(Host):
    client_ports = (SERVER_PORT, PRIMARY_PORT)

    def __init__(self, number: int, program: str, config: Path) -> None:
        super().__init__(number, program, config.parent, settings="")
        self.known_as = f"db{number}"
        self.config = config

    def connect(self, port: int) -> redis.Redis:
        namespace = f"/run/netns/{self.name}"
        return connect("127.0.0.1", port, connection_class=LocalConnection, namespace=namespace)

    def configure(self, primary: str) -> None:
        """It has no file of its own, and is never told who the primary is."""

    def copy_data_of(self, other: Host) -> None:
        """The original stands still meanwhile, so this is like a snapshot of its disk."""
        other.signal(signal.SIGSTOP)
        os.waitid(os.P_PID, other.processes[0].pid, os.WSTOPPED)
        logs = shutil.ignore_patterns("*.log")
        shutil.copytree(other.folder, self.folder, ignore=logs, dirs_exist_ok=True)
        other.signal(signal.SIGCONT)

    def start(self, with_sentinel: bool = True) -> None:
        """The list alone decides whether it runs a Sentinel."""
        self.spawn(str(self.config))

    def knows_sentinels_of(self, hosts: list[Host]) -> bool:
        """One that has gone stays listed for some seconds. It must not hinder a failover meanwhile."""
        answering = {it["ip"] for it in self.other_sentinels() if it["flags"] == "sentinel"}
        return answering == {host.known_as for host in hosts if host is not self}


class Site:
    """The hosts, their names, and the file that they share."""

    def __init__(self, program: str, folder: Path) -> None:
        self._config = folder / "regent.conf"
        self._secret = folder / "secret"
        self._names = folder / "hosts"
        self.machines: list[Host] = [Member(it, program, self._config) for it in HOST_NUMBERS]
        self._secret.write_text(secrets.token_hex(32))
        self.write_list(self.machines[:-1])
        self._names.touch()
        self._write_names()
        subprocess.run(["mount", "--bind", self._names, "/etc/hosts"], check=True)

    def write_list(self, hosts: list[Host]) -> None:
        """Each server reads it at its next start."""
        entries = " ".join(f"{host.known_as}:{SERVER_PORT}" for host in hosts)
        self._config.write_text(
            f"group lab {entries}\ngroup-secret-file {self._secret}\nprimary-port {PRIMARY_PORT}\n"
        )

    def swap_names(self, one: Host, other: Host) -> None:
        one.known_as, other.known_as = other.known_as, one.known_as
        self._write_names()

    def _write_names(self) -> None:
        """The text keeps its length, so no look-up finds the file empty."""
        lines = [f"{host.address} {host.known_as}\n" for host in self.machines]
        with self._names.open("r+") as file:
            file.write("127.0.0.1 localhost\n" + "".join(lines))
