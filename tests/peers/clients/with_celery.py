"""Runs Celery jobs with Sentinel as the broker and the result store, and kills the primary halfway.

Arguments: the primary's process ID, then the Sentinels' ports.
"""

import os
import signal
import sys

import redis
from celery import Celery
from celery.contrib.testing.worker import start_worker

primary_pid, *ports = map(int, sys.argv[1:])
url = ";".join(f"sentinel://127.0.0.1:{port}" for port in ports)
client = redis.Sentinel([("127.0.0.1", port) for port in ports]).master_for("mymaster")

app = Celery(broker=url, backend=url)
app.conf.update(
    broker_transport_options={"master_name": "mymaster"},
    result_backend_transport_options={"master_name": "mymaster"},
    result_backend_always_retry=True,
    task_publish_retry_policy={"max_retries": 100, "interval_step": 0.1, "interval_max": 0.5},
)


@app.task(name="double")
def double(number):
    client.sadd("written", number)
    return 2 * number


with start_worker(app, perform_ping_check=False, shutdown_timeout=30):
    for number in range(200):
        if number == 100:
            assert client.wait(2, 0) == 2
            os.kill(primary_pid, signal.SIGKILL)
        assert double.delay(number).get(timeout=60) == 2 * number
