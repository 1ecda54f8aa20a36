"""A Celery worker, or a producer that gives it one job. Each job adds one to `done:NAME`.

Arguments: `work` or `produce`, a name that ends in Celery's version, then the Sentinels' ports.
"""

import sys

import celery
import redis

role, name, *ports = sys.argv[1:]
assert celery.__version__.startswith(name.removeprefix("celery-")), celery.__version__

login = {"username": "app", "password": "app-secret"}
sentinels = [("127.0.0.1", int(port)) for port in ports]

app = celery.Celery(broker=";".join(f"sentinel://app:app-secret@127.0.0.1:{p}" for p in ports))
app.conf.update(
    broker_transport_options={
        "master_name": "mymaster",
        "sentinel_kwargs": login,
        "global_keyprefix": f"{name}:",
    },
)


@app.task(name="count")
def count():
    client = redis.Sentinel(sentinels, sentinel_kwargs=login, **login).master_for("mymaster")
    client.incr(f"done:{name}")


if role == "work":
    app.worker_main(["--quiet", "worker", "--concurrency=1", f"--hostname={name}"])
    sys.exit("the worker has stopped")
count.delay()
