"""The image takes the arguments of the peers' images, and runs as an ordinary user."""

import shutil
from pathlib import Path

from container import Container, Image
from lab import SENTINEL_PORT, SERVER_PORT, add_host, connect, wait_until

HOST, ADDRESS = "alone", "10.0.0.1"


def check(image: Image, folder: Path) -> None:
    add_host(HOST, ADDRESS)
    data, log = folder / "data", folder / "log"
    # An engine fills a new volume from the image, with its owner.
    data.mkdir()
    owner = (image.root / "data").stat()
    shutil.chown(data, owner.st_uid, owner.st_gid)

    def start(line: str, **environment: str) -> Container:
        log.write_text("")
        return Container(image, HOST, line.split(), {"/data": (data, True)}, log, environment)

    def check_serves(line: str, port: int, mode: str, **environment: str) -> None:
        container = start(line, **environment)
        client = connect(ADDRESS, port, password="secret")
        wait_until(f"`{line}` serves", lambda: bool(client.ping()))
        info: dict = client.execute_command("INFO")
        assert (info["redis_mode"], info["process_id"]) == (mode, 1), line
        status = Path(f"/proc/{container.pid()}/status").read_text()
        assert "Uid:\t999\t999\t999\t999\n" in status and "CapEff:\t" + "0" * 16 in status, status
        container.stop()

    container = start("")
    wait_until("it starts without arguments", lambda: "Ready to accept" in log.read_text())
    container.stop()
    assert (data / "dump.rdb").exists()

    for name, text in [("server.conf", "port 7000\n"), ("sentinel.conf", "")]:
        (data / name).write_text(f"requirepass secret\n{text}")
        shutil.chown(data / name, owner.st_uid)
    for line in ["", "redis-server", "valkey-server", "redict-server", "regent-server"]:
        check_serves(f"{line} --requirepass secret --save 60 1", SERVER_PORT, "standalone")
    for line in ["/data/server.conf", "/usr/local/bin/redis-server server.conf --appendonly yes"]:
        check_serves(line, 7000, "standalone")
    for line in ["redis-sentinel sentinel.conf", "valkey-server sentinel.conf --sentinel"]:
        check_serves(line, SENTINEL_PORT, "sentinel")
    check_serves("", SERVER_PORT, "standalone", VALKEY_EXTRA_FLAGS="--requirepass secret")

    assert start("redis-check-rdb dump.rdb").wait() == 0, log.read_text()
    assert start("redis-cli ping").wait() == 1 and "no shell and no client" in log.read_text()
