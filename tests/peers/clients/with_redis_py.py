"""Writes through redis-py's Sentinel client, and kills the primary halfway.

Arguments: the primary's process ID, then the Sentinels' ports.
"""

import os
import signal
import sys
import time

import redis

primary_pid, *ports = map(int, sys.argv[1:])
sentinel = redis.Sentinel([("127.0.0.1", port) for port in ports], socket_timeout=10)
client = sentinel.master_for("mymaster")
deadline = time.monotonic() + 60

for number in range(200):
    if number == 100:
        assert client.wait(2, 0) == 2
        os.kill(primary_pid, signal.SIGKILL)
    while True:
        try:
            client.sadd("written", number)
            break
        except (redis.ConnectionError, redis.TimeoutError):
            assert time.monotonic() < deadline, "no primary took the write"
            time.sleep(0.05)

assert client.scard("written") == 200
