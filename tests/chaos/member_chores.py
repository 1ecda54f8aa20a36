"""What operators do to a group on the `group` line. They send it no command that would mend it."""

import random

from chores import Operator, start_clone
from lab import Host, wait_until
from members import Site

# Their number shares no factor with that of the faults, so every pair comes up.
CHORES = ("replace", "clone", "move", "wipe", "reset", "restart", "hand over", "none")


class MemberOperator(Operator):
    def __init__(self, site: Site) -> None:
        super().__init__(site.machines, CHORES)
        self._site = site

    def before_failover(self, chore: str, primary: Host) -> None:
        if chore == "replace":
            self._replace(random.choice(self.hosts))
        elif chore == "move":
            self._move(random.choice(self.hosts))
        elif chore == "clone":
            start_clone(self.spare, random.choice(self.hosts), primary)
        elif chore == "restart":
            for host in random.sample(self.hosts, len(self.hosts)):
                host.stop()
                start(host)
        elif chore == "hand over":
            hand_over(primary)

    def reset(self, hosts: list[Host]) -> None:
        for host in hosts:
            host.sentinel.execute_command("SENTINEL", "RESET", "lab")

    def retire_clone(self) -> None:
        self.spare.kill()
        self.spare.wipe()

    def _replace(self, old: Host) -> None:
        """A host dies, and its name is given to a blank one at another address."""
        old.kill()
        new = self._take_spare_for(old)
        self._site.swap_names(old, new)
        start(new)
        old.wipe()

    def _move(self, old: Host) -> None:
        """A blank host comes in under another name. The others keep the old list for now."""
        new = self._take_spare_for(old)
        self._site.write_list(self.hosts)
        start(new)
        random.choice([old.stop, old.kill])()
        old.wipe()

    def _take_spare_for(self, old: Host) -> Host:
        new, self.spare = self.spare, old
        self.hosts[self.hosts.index(old)] = new
        return new


def hand_over(primary: Host) -> None:
    primary.sentinel.execute_command("SENTINEL", "FAILOVER", "lab")
    wait_until("another primary is named", lambda: primary.named_primary() != primary.known_as)


def start(host: Host) -> None:
    host.start()
    wait_until(f"{host.known_as} is ready", lambda: bool(host.server.ping()))
