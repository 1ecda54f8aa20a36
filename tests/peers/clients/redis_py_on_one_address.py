"""Counts, scans and listens through plain redis-py, with retries off. The argument is the port."""

import sys

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

options = {"port": int(sys.argv[1]), "retry": Retry(NoBackoff(), 0), "socket_timeout": 30}
client = redis.Redis(host="127.0.0.1", single_connection_client=True, **options)
client_id = client.client_id()
subscriber = redis.Redis(host="127.0.0.1", **options).pubsub()
subscriber.subscribe("redis-py")
assert subscriber.get_message(timeout=30)["type"] == "subscribe"
sha = client.script_load("return redis.call('INCR', KEYS[1])")

rounds = 0
while not client.exists("stop"):
    rounds += 1
    assert client.evalsha(sha, 1, "redis-py:rounds") == rounds
    assert client.publish("redis-py", rounds) == 1
    assert len(set(client.scan_iter("scanned:*", count=50))) == 500
    assert int(subscriber.get_message(timeout=30)["data"]) == rounds

# Its pool would replace a closed connection without a word.
assert client.client_id() == client_id
print(rounds)
