"""Fails a group over again and again, and compares what its clients were told with what is left.

Arguments: the server program, how many failovers, and any more lines for each server's config.
The exit code is 1 if anything was lost. `scripts/chaos` runs this in namespaces of its own.
"""

import random
import signal
import sys
import tempfile
import time
from pathlib import Path
from typing import cast

from history import History
from lab import Host, build, wait_until


def is_settled(hosts: list[Host]) -> bool:
    primary = hosts[0].named_primary()
    for host in hosts:
        info = host.server.execute_command("INFO", "replication")
        view = cast(dict[str, object], host.sentinel.sentinel_master("lab"))
        follows = (info.get("master_host"), info.get("master_link_status")) == (primary, "up")
        has_role = info["role"] == "master" if host.address == primary else follows
        votes = "quorum_status" not in info or (
            info.get("quorum_vouches") == 1 and str(info["quorum_voters"]).count("@") == 3
        )
        knows_all = (view["ip"], view["num-slaves"], view["num-other-sentinels"]) == (primary, 2, 2)
        if not (has_role and votes and knows_all and view["flags"] == "master"):
            return False
    return True


def settle(hosts: list[Host]) -> Host:
    wait_until("the group has settled", lambda: is_settled(hosts))
    return next(host for host in hosts if host.address == hosts[0].named_primary())


def fail_over(hosts: list[Host], fault: str) -> None:
    primary = settle(hosts)
    others = random.sample([host for host in hosts if host is not primary], 2)
    # One replica falls behind first, so that promoting the wrong one would show.
    primary.set_link(others[0], is_up=False)
    time.sleep(random.uniform(0, 0.3))
    if fault == "kill":
        primary.kill()
    elif fault == "pause":
        primary.signal(signal.SIGSTOP)
    else:
        primary.set_link(others[1], is_up=False)

    wait_until(
        "another primary is named",
        lambda: all(host.named_primary() != primary.address for host in others),
    )
    time.sleep(random.uniform(0, 0.2))

    primary.set_link(others[0], is_up=True)
    if fault == "kill":
        primary.start()
    elif fault == "pause":
        primary.signal(signal.SIGCONT)
    else:
        primary.set_link(others[1], is_up=True)


def run(hosts: list[Host], failovers: int) -> tuple[History, set[str]]:
    for host in hosts:
        host.start()
    settle(hosts)
    history = History([host.address for host in hosts])
    for number in range(failovers):
        fail_over(hosts, ("partition", "kill", "pause")[number % 3])
    settle(hosts)
    history.stop()
    return history, set(settle(hosts).server.execute_command("LRANGE", "log", 0, -1))


def main(program: str, failovers: int, settings: str) -> bool:
    with tempfile.TemporaryDirectory(prefix="regent-chaos.") as folder:
        hosts = build(program, Path(folder), settings)
        try:
            history, left = run(hosts, failovers)
        except TimeoutError:
            for log in sorted(Path(folder).glob("*/*.log")):
                print(log, *log.read_text().splitlines()[-30:], sep="\n", file=sys.stderr)
            raise
        finally:
            for host in hosts:
                host.kill()
    harm = [len(set(history.acknowledged) - left), history.stale_reads, len(history.read - left)]
    figures = [failovers, len(history.acknowledged), harm[0], history.reads, *harm[1:]]
    print(f"| {Path(program).name} |", *(f"{figure} |" for figure in figures))
    return bool(history.acknowledged) and not any(harm)


if __name__ == "__main__":
    sys.exit(0 if main(sys.argv[1], int(sys.argv[2]), "\n".join(sys.argv[3:])) else 1)
