"""Reads through redis-py's client-side cache, which it turns on only from version 7.4.

Argument: the server's port.
"""

import sys
import time

import redis
from redis.cache import CacheConfig

port = int(sys.argv[1])
cached = redis.Redis("127.0.0.1", port, protocol=3, cache_config=CacheConfig())
plain = redis.Redis("127.0.0.1", port)

plain.set("k", "old")
assert [cached.get("k") for _ in range(10)] == [b"old"] * 10
assert plain.info("commandstats")["cmdstat_get"]["calls"] == 1

plain.set("k", "new")
deadline = time.monotonic() + 60
while cached.get("k") != b"new":
    assert time.monotonic() < deadline, "the cache kept the old value"
    time.sleep(0.01)
