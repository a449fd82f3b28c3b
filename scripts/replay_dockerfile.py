"""Replays the Dockerfile's steps in a Debian root, for a machine without a container engine.

    debootstrap --variant=minbase trixie output/root
    python3 scripts/replay_dockerfile.py output/root

It needs root. It then tries the result as the image's own user and as another, mpiexec included.
"""

import re
import shlex
import shutil
import string
import subprocess
import sys
from pathlib import Path

PROJECT = Path(__file__).resolve().parent.parent
TRIALS = [
    "matern-mlmc new",
    "matern-mlmc run problem.toml --maps --output result.json",
    "matern-mlmc report result.json",
    "! find /cache/numba -name '*.nbc' ! -user root | grep .",  # no kernel had to be compiled
    "mpiexec -n 2 matern-mlmc run problem.toml --method mlqmc",
]
# In a mount namespace of its own, so that nothing stays mounted.
ENTER = """root=$1 user=$2; shift 2
mount -t proc proc "$root/proc" && mount --rbind /dev "$root/dev" &&
mount --rbind /sys "$root/sys" && exec chroot --userspec="$user" "$root" env -i "$@"
"""


def run(root, environment, script, user="root", folder="/"):
    print(f"[{user}] {script}", flush=True)
    variables = [f"{name}={value}" for name, value in environment.items()]
    inner = [*variables, "sh", "-c", f"cd {shlex.quote(folder)} && {script}"]
    subprocess.run(["unshare", "--mount", "sh", "-c", ENTER, "sh", root, user, *inner], check=True)


def copy(root, *paths):
    for source in (PROJECT / path for path in paths[:-1]):
        target = root / paths[-1].lstrip("/")
        if source.is_dir():
            ignored = shutil.ignore_patterns("__pycache__")
            shutil.copytree(source, target, ignore=ignored, dirs_exist_ok=True)
        else:
            target.mkdir(parents=True, exist_ok=True)
            shutil.copy(source, target)


def main(root):
    environment, settings = {"PATH": "/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"}, {}
    text = re.sub(r"(?m)^#.*\n|\\\n", "", (PROJECT / "Dockerfile").read_text())
    for line in filter(None, text.splitlines()):
        word, rest = line.split(maxsplit=1)
        if word == "RUN":
            run(root, environment, rest)
        elif word == "COPY":
            copy(root, *rest.split())
        elif word == "ENV":
            pairs = string.Template(rest).substitute(environment).split()
            environment |= dict(pair.split("=", 1) for pair in pairs)
        elif word in ("ARG", "FROM", "USER", "WORKDIR", "VOLUME", "ENTRYPOINT", "CMD"):
            settings[word] = rest
        else:
            sys.exit(f"{word} cannot be replayed")
    run(root, environment, "install -d -m 777 /mounted")
    for user, folder in [(settings["USER"], settings["WORKDIR"]), ("4321:4321", "/mounted")]:
        for trial in TRIALS:
            run(root, environment | {"HOME": "/"}, trial, user, folder)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
