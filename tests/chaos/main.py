"""Fails a group over again and again, and compares what its clients were told with what is left.

Arguments: the server program, how many failovers, and any more lines for each server's config. In
place of those, `--group` has the servers share a file with the `group` line.
The exit code is 1 if anything was lost or ran twice. `scripts/chaos` runs this in namespaces of its own.
"""

import random
import signal
import sys
import tempfile
import time
from pathlib import Path
from typing import cast

from chores import CHORES, Operator
from history import History
from lab import HOST_NUMBERS, Host, build_network, wait_until
from member_chores import MemberOperator
from members import Site

FAULTS = ("partition", "kill", "pause")
GROUP_LINE = "--group"


def is_settled(hosts: list[Host]) -> bool:
    primary = hosts[0].named_primary()
    for host in hosts:
        info = host.server.execute_command("INFO", "replication")
        view = cast(dict[str, object], host.sentinel.sentinel_master("lab"))
        follows = (info.get("master_host"), info.get("master_link_status")) == (primary, "up")
        has_role = info["role"] == "master" if host.known_as == primary else follows
        votes = "quorum_status" not in info or (
            info.get("quorum_vouches") == 1
            and info.get("quorum_role") == "voter"
            and str(info["quorum_voters"]).count("@") == 3
        )
        replicas = cast(list[dict[str, object]], host.sentinel.sentinel_slaves("lab"))
        listed = {replica["ip"] for replica in replicas if replica["flags"] == "slave"}
        knows_all = view["ip"] == primary and host.knows_sentinels_of(hosts)
        knows_all &= all(other.known_as in {primary, *listed} for other in hosts)
        if not (has_role and votes and knows_all and view["flags"] == "master"):
            return False
    return True


def is_whole(host: Host) -> bool:
    info = host.server.execute_command("INFO", "replication")
    return info.get("quorum_status") == "leading" or info.get("master_link_status") == "up"


def settle(hosts: list[Host]) -> Host:
    wait_until("the group has settled", lambda: is_settled(hosts))
    return next(host for host in hosts if host.known_as == hosts[0].named_primary())


def fail_over(operator: Operator, fault: str, chore: str) -> None:
    hosts = operator.hosts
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
    if chore == "reset":
        time.sleep(random.uniform(0, 1.5))
        operator.reset(others if fault != "partition" else hosts)

    wait_until(
        "another primary is named",
        lambda: all(host.named_primary() != primary.known_as for host in others),
    )
    time.sleep(random.uniform(0, 0.2))

    primary.set_link(others[0], is_up=True)
    if fault == "partition":
        primary.set_link(others[1], is_up=True)
    if chore == "wipe":
        primary.kill()
        primary.wipe()
    if fault == "kill" or chore == "wipe":
        primary.start()
    elif fault == "pause":
        primary.signal(signal.SIGCONT)


def build(program: str, folder: Path, settings: str) -> Operator:
    build_network()
    if settings == GROUP_LINE:
        return MemberOperator(Site(program, folder))
    machines = [Host(number, program, folder, settings) for number in HOST_NUMBERS]
    return Operator(machines, CHORES if "durability quorum" in settings else ("none",))


def run(operator: Operator, failovers: int) -> tuple[History, list[str]]:
    hosts = operator.hosts
    for host in hosts:
        host.start()
    settle(hosts)
    history = History([*hosts, operator.spare] if "replace" in operator.chores else hosts)
    for number in range(failovers):
        chore = operator.chores[number % len(operator.chores)]
        operator.before_failover(chore, settle(hosts))
        fail_over(operator, FAULTS[number % len(FAULTS)], chore)
        if chore == "clone":
            wait_until("every server is back", lambda: all(map(is_whole, hosts)))
            operator.retire_clone()
    wait_until(
        "no Sentinel that has gone is listed",
        lambda: all(len(host.other_sentinels()) == 2 for host in hosts),
    )
    settle(hosts)
    history.stop()
    return history, list(settle(hosts).server.execute_command("LRANGE", "log", 0, -1))


def main(program: str, failovers: int, settings: str) -> bool:
    with tempfile.TemporaryDirectory(prefix="regent-chaos.") as folder:
        operator = build(program, Path(folder), settings)
        try:
            history, log = run(operator, failovers)
        except Exception:
            for path in sorted(Path(folder).glob("*/*.log")):
                print(path, *path.read_text().splitlines()[-30:], sep="\n", file=sys.stderr)
            raise
        finally:
            for host in [*operator.hosts, operator.spare]:
                host.kill()
    left = set(log)
    lost = len(set(history.acknowledged) - left)
    run_twice = len(log) - len(left)
    read_then_lost = len(history.read - left)
    harm = [lost, run_twice, history.stale_reads, read_then_lost]
    writes = [len(history.acknowledged), history.relayed_writes, lost, run_twice]
    reads = [history.reads, history.stale_reads, read_then_lost]
    figures = [failovers, *writes, *reads]
    name = Path(program).name + (", on the `group` line" if settings == GROUP_LINE else "")
    print(f"| {name} |", *(f"{figure} |" for figure in figures))
    has_written = history.relayed_writes if settings == GROUP_LINE else history.acknowledged
    return bool(has_written) and not any(harm)


if __name__ == "__main__":
    sys.exit(0 if main(sys.argv[1], int(sys.argv[2]), "\n".join(sys.argv[3:])) else 1)
