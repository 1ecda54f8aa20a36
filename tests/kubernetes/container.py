"""The image's files, run as a container engine would: as its user, and as process 1."""

import json
import os
import signal
import subprocess
import tarfile
from pathlib import Path

from lab import PATIENCE_SECS

# Mounts each pair of arguments up to `--` in the root, which is read-only, and then runs the rest.
ENTER = """
root=$1; shift
mount --bind -o ro "$root" "$root"
mount -t proc proc "$root/proc"
while [ "$1" != -- ]; do mount --bind -o "$3" "$1" "$root$2"; shift 3; done
shift
exec "$@"
"""


class Image:
    def __init__(self, archive: Path, folder: Path) -> None:
        with tarfile.open(archive) as opened:
            opened.extractall(folder / "layout", filter="data")
        (manifest,) = json.loads((folder / "layout/index.json").read_text())["manifests"]
        self.name: str = manifest["annotations"]["org.opencontainers.image.ref.name"]
        subprocess.run(
            ["umoci", "raw", "unpack", "--image", f"layout:{self.name}", "root"],
            cwd=folder,
            check=True,
        )
        self.root = folder / "root"
        (self.root / "proc").mkdir()

        def blob(descriptor: dict) -> dict:
            path = folder / "layout/blobs" / descriptor["digest"].replace(":", "/")
            return json.loads(path.read_text())

        self.config = blob(blob(manifest)["config"])["config"]


class Container:
    """`mounts` has the source of each path, and whether it may be written."""

    def __init__(
        self,
        image: Image,
        host: str,
        arguments: list[str],
        mounts: dict[str, tuple[Path, bool]],
        log: Path,
        environment: dict[str, str] | None = None,
    ) -> None:
        command = ["ip", "netns", "exec", host, "unshare", "--mount", "--pid", "--kill-child"]
        command += ["sh", "-ec", ENTER, "enter", str(image.root)]
        for path, (source, is_writable) in mounts.items():
            target = image.root / path.lstrip("/")
            if source.is_dir():
                target.mkdir(parents=True, exist_ok=True)
            else:
                target.touch()
            command += [str(source), path, "rw" if is_writable else "ro"]
        user, group = image.config["User"].split(":")
        command += ["--", "env", "--ignore-environment", *image.config["Env"]]
        command += [f"{name}={value}" for name, value in (environment or {}).items()]
        command += ["/usr/bin/unshare", f"--root={image.root}", f"--setuid={user}"]
        command += [f"--setgid={group}", f"--wd={image.config['WorkingDir']}"]
        command += [*image.config["Entrypoint"], *(arguments or image.config["Cmd"])]
        with log.open("ab") as output:
            self._parent = subprocess.Popen(command, stdout=output, stderr=output)

    def pid(self) -> int:
        """That of its process 1."""
        parent = self._parent.pid
        return int(Path(f"/proc/{parent}/task/{parent}/children").read_text())

    def wait(self, seconds: int = PATIENCE_SECS) -> int:
        return self._parent.wait(seconds)

    def stop(self, grace_secs: int = PATIENCE_SECS) -> None:
        os.kill(self.pid(), signal.SIGTERM)
        status = self.wait(grace_secs)
        if status != 0:
            raise RuntimeError(f"a container stopped with status {status}")
