"""Has a release write its files. `scripts/fixtures` runs this, in namespaces of its own.

`tests/blackbox/fixtures.rs` holds the values that these files must open with.
"""

import re
import shlex
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

SERVER, VERSION = sys.argv[1:]
IS_FIRST = VERSION == "0.1"
OUTPUT = Path("tests/fixtures", VERSION).resolve()
HOME = Path("/var/lib/regent")
SENTINEL_OFFSET = 20000
RUNNING = []

# Times are in the year 2100.
DATA = r"""
SET text héllo
SET number 41 PXAT 4102444800000
SETRANGE long 199 x
RPUSH list a 2 c
HSET hash field value count 3
SADD integers 1 2 3
SADD set member
ZADD zset 1.5 a -inf b
PFADD hll a b c
XADD stream 1-1 field one
XADD stream 2-1 field two
XGROUP CREATE stream readers 0
XREADGROUP GROUP readers reader COUNT 1 STREAMS stream >
EVAL "for i = 1, 130 do redis.call('zadd', KEYS[1], i, i) end" 1 large-zset
HSET large-hash field aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa
SADD large-set aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa
SET other 5
MOVE other 5
"""
LIBRARY = "#!lua name=lib\nredis.register_function('seven', function() return 7 end)"
FIELD_EXPIRY = "HSET expiring a 1 b 2\nHPEXPIREAT expiring 4102444800000 FIELDS 1 a"
STREAM_STATE = """
XADD produced 4102444800000-0 field one
XCFGSET produced IDMP-DURATION 500 IDMP-MAXSIZE 50
XADD produced IDMP producer message * field two
XGROUP CREATE produced readers 0
XREADGROUP GROUP readers reader COUNT 1 STREAMS produced >
XNACK produced readers FAIL IDS 1 4102444800000-0
"""
SETTINGS = """
CONFIG SET maxmemory 100mb save '900 1' masterauth 'pä "ss' notify-keyspace-events Ex
CONFIG SET client-output-buffer-limit 'pubsub 1000 500 5'
"""
KEEP_HISTORY = "keep-history 3000000000\n"
USER = "ACL SETUSER app on >secret ~app:* %R~shared:* &news +@read -hgetall '(~other +set)'"


class Client:
    def __init__(self, port):
        self.port = port

    def call(self, *words):
        words = [word if isinstance(word, bytes) else str(word).encode() for word in words]
        with socket.create_connection(("127.0.0.1", self.port), timeout=60) as connection:
            connection.sendall(encode(words))
            return read_reply(connection.makefile("rb"))

    def run(self, script):
        for line in script.strip().splitlines():
            self.call(*shlex.split(line))

    def fill(self):
        self.run(DATA)
        self.call("FUNCTION", "LOAD", LIBRARY)

    def wait_for(self, *phrases):
        wait(lambda: all(phrase.encode() in self.call("INFO") for phrase in phrases))

    def rewrite(self):
        self.call("BGREWRITEAOF")
        self.wait_for("aof_rewrite_in_progress:0", "aof_rewrite_scheduled:0")


class Node(Client):
    def __init__(self, name, port, config="", flags="", wrapper=""):
        super().__init__(port)
        self.folder = HOME / name
        self.folder.mkdir(parents=True, exist_ok=True)
        (self.folder / "regent.conf").write_text(f"# An operator's comment.\nport {port}\n{config}")
        if "--sentinel" not in flags:
            flags += " --enable-debug-command yes --repl-diskless-sync-delay 0"
        command = [*wrapper.split(), SERVER, "regent.conf", *shlex.split(flags)]
        self.process = subprocess.Popen(command, cwd=self.folder, stdout=subprocess.DEVNULL)
        RUNNING.append(self.process)
        wait(lambda: self.call("INFO"))

    def stop(self):
        self.process.terminate()
        assert self.process.wait(60) == 0


def encode(words):
    return b"*%d\r\n" % len(words) + b"".join(b"$%d\r\n%s\r\n" % (len(it), it) for it in words)


def read_reply(stream):
    line = stream.readline()
    kind, rest = line[:1], line[1:-2]
    if kind in (b"-", b""):
        raise OSError(rest.decode())
    if kind == b"*":
        return [read_reply(stream) for _ in range(int(rest))]
    if kind == b"$" and rest != b"-1":
        return stream.read(int(rest) + 2)[:-2]
    return rest


def wait(holds):
    deadline = time.monotonic() + 60
    while time.monotonic() < deadline:
        try:
            if holds():
                return
        except OSError:
            pass
        time.sleep(0.05)
    raise TimeoutError


def keep(*names):
    """Files that are there already stay, since they have been released."""
    for name in names:
        if not (OUTPUT / name).exists():
            (OUTPUT / name).parent.mkdir(parents=True, exist_ok=True)
            copy = shutil.copytree if (HOME / name).is_dir() else shutil.copy
            copy(HOME / name, OUTPUT / name)


def run_tool(folder, line):
    subprocess.run([SERVER, *line.split()], cwd=folder, check=True, stdout=subprocess.DEVNULL)


def snapshots():
    """Each version of the format, with the most that it holds, as a file and as `DUMP` payloads."""
    node = Node("snapshots", 1, "save ''\n")
    steps = [(9, DATA), (10, None), (11, ""), (12, FIELD_EXPIRY), (80, ""), (14, STREAM_STATE)]
    for version, script in [(10, DATA), (10, None), (11, "")] if IS_FIRST else steps:
        node.call("CONFIG", "SET", "rdb-version", version)
        if script is None:
            node.call("FUNCTION", "LOAD", LIBRARY)
        node.run(script or "")
        node.call("SAVE")
        (node.folder / "dump.rdb").rename(node.folder / f"version-{version}.rdb")
    keys = sorted(node.call("KEYS", "*"))
    requests = [[b"RESTORE", key, b"0", node.call("DUMP", key)] for key in keys]
    requests.append([b"FUNCTION", b"RESTORE", node.call("FUNCTION", "DUMP")])
    (node.folder / "payloads").write_bytes(b"".join(map(encode, requests)))
    node.stop()
    (node.folder / "regent.conf").unlink()
    keep("snapshots")


def server():
    """A rewritten config, with its user, and an AOF with a base of commands and timestamps."""
    config = "appendonly yes\naof-use-rdb-preamble no\naof-timestamp-enabled yes\n"
    # Data that has come in an older format makes the base name that format.
    (HOME / "server").mkdir()
    shutil.copy(HOME / "snapshots/version-10.rdb", HOME / "server/dump.rdb")
    node = Node("server", 1, config)
    node.wait_for("loading:0", "aof_rewrite_in_progress:0")
    node.run(f"{SETTINGS}{USER}\nCONFIG REWRITE\nDEL text")
    node.rewrite()
    replica = Node("replica", 2, "replicaof 127.0.0.1 1\n")
    replica.wait_for("master_link_status:up")
    node.run("SET text héllo")
    node.stop()
    replica.stop()
    keep("server")


def acl_file():
    (HOME / "users.acl").touch()
    node = Node("acl", 1, f"aclfile {HOME}/users.acl\n")
    node.run(f"{USER}\nACL SAVE")
    node.stop()
    keep("users.acl")


def wait_for_voters(server):
    wait(lambda: re.search(rb"quorum_voters:\S+,\S+,", server.call("INFO")))


def fail_over(sentinel, servers):
    """The server on port 2 becomes the primary."""
    servers[2].call("CONFIG", "SET", "replica-priority", 200)
    wait(lambda: any(b"200" in it for it in sentinel.call("SENTINEL", "REPLICAS", "main")))
    wait(lambda: sentinel.call("SENTINEL", "FAILOVER", "main"))
    for replica in servers[0], servers[2]:
        replica.wait_for("master_port:2", "master_link_status:up")
    wait(lambda: sentinel.call("SENTINEL", "GET-MASTER-ADDR-BY-NAME", "main")[1] == b"2")


def finish(servers):
    """The last write is only in the logs, and the servers stop cleanly."""
    wait(lambda: servers[1].call("SET", "text", "héllo"))
    wait(lambda: len({server.call("DEBUG", "DIGEST") for server in servers}) == 1)
    for index in 0, 2, 1:
        servers[index].stop()


def quorum():
    """Three servers and three Sentinels, after a failover. The third server has no AOF."""
    aof = "durability quorum\nappendonly yes\nappendfsync always\nsave ''\n"
    follow = "replicaof 127.0.0.1 1\n"
    configs = [aof, aof + follow, "durability quorum\n" + follow]
    servers = [Node(f"quorum/{port}", port, it) for port, it in enumerate(configs, 1)]
    monitor = "sentinel monitor main 127.0.0.1 1 2\n"
    configs = [monitor, monitor, "sentinel state-config-file state.conf\n" + monitor]
    sentinels = [
        Node(f"quorum/sentinel-{number}", SENTINEL_OFFSET + number, config, "--sentinel")
        for number, config in enumerate(configs, 1)
    ]
    for sentinel in sentinels:
        sentinel.wait_for("slaves=2,sentinels=3")
    wait_for_voters(servers[0])
    servers[0].fill()
    servers[0].run("DEL text")
    fail_over(sentinels[0], servers)
    for sentinel in sentinels:
        sentinel.wait_for("address=127.0.0.1:2,slaves=2")
        sentinel.run("SENTINEL SET main parallel-syncs 4\nSENTINEL FLUSHCONFIG")
    for sentinel in sentinels:
        sentinel.stop()
    finish(servers)
    keep("quorum")


def group():
    """The members of a `group` line, after a failover."""
    config = "group main 127.0.0.1:1 127.0.0.1:2 127.0.0.1:3\n"
    config += "group-secret a-secret-for-the-fixtures\nsave ''\nshutdown-on-sigterm default\n"
    config += KEEP_HISTORY
    servers = [Node(f"group/{port}", port, config) for port in (1, 2, 3)]
    wait_for_voters(servers[0])
    servers[0].fill()
    servers[0].run("DEL text")
    sentinel = Client(SENTINEL_OFFSET + 1)
    sentinel.wait_for("slaves=2,sentinels=3")
    fail_over(sentinel, servers)
    finish(servers)
    keep("group")


def history():
    """Two generations, then a flush. A backup is taken before it, and restored in part after it."""
    node = Node("history", 1, "appendonly yes\nsave ''\n" + KEEP_HISTORY)
    replica = Node("replica", 2, "replicaof 127.0.0.1 1\n")
    replica.wait_for("master_link_status:up")
    node.fill()
    node.rewrite()
    work = HOME / "restore"
    work.mkdir()
    run_tool(work, "--backup 127.0.0.1:1 backup.rdb")
    node.run("FLUSHALL\nSET text overwritten")
    node.rewrite()
    run_tool(work, "--restore backup.rdb 127.0.0.1:1 --yes --match text --match list")
    node.run("DEL list")
    wait((node.folder / "dump.rdb.last-backup").exists)
    node.stop()
    replica.stop()
    keep("history", "restore")


def set_aside():
    node = Node("displaced", 1, "save ''\n")
    primary = Node("stranger", 2, "save ''\n")
    node.fill()
    node.run("REPLICAOF 127.0.0.1 2")
    node.wait_for("master_link_status:up", "set_aside_count:1")
    node.stop()
    primary.stop()
    keep("displaced/set-aside")


def interrupted_rewrite():
    """A config file that is mounted alone, and whose rewrite was killed before its last step."""
    path = HOME / "interrupted/regent.conf"
    path.parent.mkdir()
    path.touch()
    subprocess.run(["mount", "--bind", path, path], check=True)
    wrapper = "strace -f -o /dev/null -e trace=ftruncate -e inject=ftruncate:signal=KILL"
    node = Node("interrupted", 1, wrapper=wrapper)
    node.run(SETTINGS + USER)
    try:
        node.call("CONFIG", "REWRITE")
    except OSError:
        node.process.wait(60)
    assert "# Regent was writing" in path.read_text()
    keep("interrupted")


subprocess.run("ip link set lo up && mount -t tmpfs none /var/lib", shell=True, check=True)
try:
    for make in snapshots, server, acl_file, quorum:
        make()
    for make in () if IS_FIRST else (group, history, set_aside, interrupted_rewrite):
        make()
finally:
    for process in RUNNING:
        process.kill()
