"""Debian in QEMU, with systemd as process 1, a simulated TPM and no network."""

import base64
import hashlib
import os
import shlex
import shutil
import socket
import subprocess
from contextlib import ExitStack
from pathlib import Path

from harness.agent import TARGET
from harness.processes import run, wait_for

HERE = Path(__file__).parent
CACHE = TARGET / "system"
# Every limit here only ends a hang. An emulated processor is slow.
PATIENCE = 600


def debian_root():
    """The folder with the disk, kernel and initrd. It is built again when its sources change."""
    sources = (HERE / "build-root", HERE / "control", Path("/etc/os-release"))
    root = CACHE / hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]
    if not root.exists():
        shutil.rmtree(CACHE, ignore_errors=True)
        partial = CACHE / "partial"
        partial.mkdir(parents=True)
        as_root = () if os.geteuid() == 0 else ("sudo", "--preserve-env=http_proxy,https_proxy")
        run(*as_root, HERE / "build-root", partial, timeout=3 * PATIENCE)
        partial.rename(root)
    return root


def make_repository(root, dependencies, folder):
    """Fills `folder` with what apt in the machine needs to satisfy these dependencies."""
    archives = root / "archives"
    (archives / "partial").mkdir(parents=True, exist_ok=True)
    settings = (
        f"Dir::State::status={root}/status",
        f"Dir::Cache::archives={archives}",
        "Dir::Cache::pkgcache=",
        "Dir::Cache::srcpkgcache=",
        "Debug::NoLocking=true",
    )
    run(
        *("apt-get", "satisfy", "--yes", "--download-only", "--no-install-recommends"),
        *(f"--option={setting}" for setting in settings),
        *dependencies,
        timeout=PATIENCE,
    )
    folder.mkdir(parents=True)
    for package in archives.glob("*.deb"):
        # apt would read an epoch's %3a as an escape.
        shutil.copy(package, folder / package.name.replace("%3a", "."))
    (folder / "Packages").write_text(run("dpkg-scanpackages", ".", cwd=folder).stdout)


class Machine:
    """Use it in a `with` block. The disk and the TPM keep their state until the block ends.

    The contents of the folder `files` appear under /srv.
    """

    def __init__(self, root, files, folder):
        self.root, self.files, self.folder = root, files, folder
        self.console = CACHE / "console.log"

    def __enter__(self):
        with ExitStack() as self._stack:
            self._start()
            self._await_boot()
            self.run("tar -x --no-same-owner -f /dev/disk/by-id/virtio-files -C /srv")
            self.run("apt-get update")
            self._stack = self._stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def run(self, script, check=True, seconds=PATIENCE):
        """Runs a script as root under `bash -e`. After `seconds` it ends with status 124."""
        self._port.settimeout(seconds + PATIENCE)
        self._port.sendall(b"%d %s\n" % (seconds, base64.b64encode(script.encode())))
        status, *output = self._read().split(",")
        out, err = (base64.b64decode(text).decode(errors="replace") for text in output)
        assert not check or status == "0", f"status {status} from\n{script}\n{out}{err}"
        return subprocess.CompletedProcess(script, int(status), out, err)

    def output(self, script):
        return self.run(script).stdout.strip()

    def write(self, path, text):
        self.run(f"printf %s {shlex.quote(text)} | install -D -m 644 /dev/stdin {path}")

    def wait_until(self, condition):
        self.run(f"until {condition}; do sleep 1; done", seconds=180)

    def show(self, unit, name):
        return self.output(f"systemctl show --value --property {name} {unit}")

    def reboot(self):
        """QEMU resets the TPM along with the processor, and loads the kernel again."""
        self.run("systemd-run --on-active=1 --timer-property=AccuracySec=1 systemctl reboot")
        self._await_boot()

    def _start(self):
        run("tar", "-c", "-f", self.folder / "files.tar", "-C", self.files, ".")
        tpm = self.folder / "tpm.sock"
        self._spawn(
            *("swtpm", "socket", "--tpm2", "--tpmstate", f"dir={self.folder}"),
            *("--ctrl", f"type=unixio,path={tpm}"),
        )
        wait_for(tpm.exists, "swtpm")

        self._port, theirs = socket.socketpair()
        self._stack.enter_context(self._port)
        self._lines = self._stack.enter_context(self._port.makefile())
        options = "root=LABEL=root rw console=ttyS0 panic=-1 systemd.journald.forward_to_console=1"
        options += " systemd.setenv=AWS_EC2_METADATA_DISABLED=true"
        with theirs:
            self._spawn(
                *("nice", "qemu-system-x86_64", "-accel", "tcg", "-smp", "1", "-m", "1024"),
                *("-nodefaults", "-nic", "none", "-display", "none"),
                *("-serial", f"file:{self.console}", "-device", "virtio-rng-pci"),
                *("-kernel", self.root / "kernel", "-initrd", self.root / "initrd"),
                *("-append", options),
                *("-drive", f"file={self.root}/disk,format=raw,if=virtio,snapshot=on"),
                *("-drive", f"file={self.folder}/files.tar,format=raw,if=none,id=files"),
                *("-device", "virtio-blk-pci,drive=files,serial=files"),
                *("-chardev", f"socket,id=swtpm,path={tpm}"),
                *("-tpmdev", "emulator,id=tpm,chardev=swtpm", "-device", "tpm-tis,tpmdev=tpm"),
                *("-chardev", f"socket,id=control,fd={theirs.fileno()}"),
                *("-device", "virtio-serial-pci"),
                *("-device", "virtserialport,chardev=control,name=control"),
                pass_fds=[theirs.fileno()],
            )

    def _spawn(self, *command, **options):
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, **options)
        self._stack.callback(process.wait)
        self._stack.callback(process.kill)

    def _await_boot(self):
        self._port.settimeout(PATIENCE)
        assert self._read() == "ready"

    def _read(self):
        try:
            line = self._lines.readline()
        except OSError:
            line = ""
        assert line, f"the machine does not answer; see {self.console}"
        return line.strip()
