"""Clients that append to one list on whichever server lets them, and what they were told."""

import itertools
import threading
import time

import redis
from lab import PRIMARY_PORT, Host


class History:
    def __init__(self, hosts: list[Host]) -> None:
        self.acknowledged: list[str] = []
        self.read: set[str] = set()
        self.relayed_writes = 0
        self.reads = 0
        self.stale_reads = 0
        # The list's length after the latest write that was acknowledged.
        self._length = 0
        self._values = itertools.count()
        self._lock = threading.Lock()
        self._is_stopped = threading.Event()
        self._threads = [
            threading.Thread(target=self._run, args=[host, port], daemon=True)
            for host in hosts
            for port in host.client_ports
        ]
        for thread in self._threads:
            thread.start()

    def stop(self) -> None:
        self._is_stopped.set()
        for thread in self._threads:
            thread.join()

    def _run(self, host: Host, port: int) -> None:
        """It stays with its server, as a client that is cut off from the Sentinels would."""
        client = host.connect(port)
        while not self._is_stopped.is_set():
            for request in (lambda: self._write(client, port), lambda: self._read(client)):
                try:
                    request()
                except redis.RedisError:
                    time.sleep(0.01)
            time.sleep(0.004)

    def _write(self, client: redis.Redis, port: int) -> None:
        value = str(next(self._values))
        length = client.execute_command("RPUSH", "log", value)
        with self._lock:
            self.acknowledged.append(value)
            self.relayed_writes += port == PRIMARY_PORT
            self._length = length

    def _read(self, client: redis.Redis) -> None:
        known_length = self._length
        transaction = client.pipeline()
        for command in ("ROLE", "LLEN log", "LINDEX log -1"):
            transaction.execute_command(*command.split())
        role, length, last = transaction.execute()
        with self._lock:
            self.reads += 1
            self.stale_reads += role[0] == "master" and length < known_length
            if last is not None:
                self.read.add(last)
