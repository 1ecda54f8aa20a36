"""An RQ worker, or a producer that gives it one job. Each job adds one to `done:rq`.

Arguments: `work` or `produce`, `rq`, then the Sentinels' ports.
"""

import sys

import redis
import rq

login = {"username": "app", "password": "app-secret"}


def connect(ports):
    sentinels = [("127.0.0.1", int(port)) for port in ports]
    return redis.Sentinel(sentinels, sentinel_kwargs=login, **login).master_for("mymaster")


def count():
    rq.get_current_job().connection.incr("done:rq")


if __name__ == "__main__":
    role, _, *ports = sys.argv[1:]
    assert rq.VERSION.startswith("2."), rq.VERSION
    queue = rq.Queue(connection=connect(ports))
    if role == "work":
        rq.Worker([queue], connection=queue.connection).work()
        sys.exit("the worker has stopped")
    queue.enqueue("rq_jobs.count")
