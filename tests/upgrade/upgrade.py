"""Builds 0.1.0 and the present tree, and runs their nodes and clients together on loopback."""

import argparse
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from builds import CLIENT, Build, build_present, build_release
from rig import Failure, Rig
from scenarios import SCENARIOS


def play(name: str, old: Build, new: Build) -> bool:
    print(f"{name}: {SCENARIOS[name].__doc__}", flush=True)
    rig = Rig(Path(tempfile.mkdtemp(prefix=f"clewdb-upgrade-{name}-")), old, new)
    started, failure = time.monotonic(), None
    try:
        SCENARIOS[name](rig)
    except (Failure, subprocess.TimeoutExpired) as error:
        failure = error
    finally:
        rig.close()
    for build in (old, new):
        counts = sum((it.counts for it in rig.clients if it.build == build), Counter[str]())
        listed = ", ".join(f"{count} {what}" for what, count in sorted(counts.items()))
        print(f"  clients of {build.version}: {listed}")
    if failure:
        print(f"{name} FAILED: {failure}\nThe logs and the data are in {rig.root}", flush=True)
    else:
        print(f"{name} passed in {time.monotonic() - started:.0f} s, with no error", flush=True)
        shutil.rmtree(rig.root)
    return failure is None


def main() -> int:
    parser = argparse.ArgumentParser(prog="tests/upgrade/run", description=__doc__)
    names = ", ".join(SCENARIOS)
    parser.add_argument("scenarios", nargs="*", metavar="SCENARIO", help=f"{names} [default: all]")
    built = f"a folder that holds `node` and `{CLIENT}`, already built from"
    release = parser.add_mutually_exclusive_group()
    release.add_argument("--old", type=Path, metavar="DIR", help=f"{built} 0.1.0")
    release.add_argument(
        "--old-tree",
        type=Path,
        metavar="DIR",
        help="a tree of 0.1.0, to add the client to and build",
    )
    parser.add_argument("--new", type=Path, metavar="DIR", help=f"{built} the present tree")
    options = parser.parse_args()
    if unknown := set(options.scenarios) - set(SCENARIOS):
        parser.error(f"there is no scenario {min(unknown)}; choose from {names}")

    try:
        old = Build.inside(options.old) if options.old else build_release(options.old_tree)
        new = Build.inside(options.new) if options.new else build_present()
    except (OSError, subprocess.CalledProcessError) as error:
        raise SystemExit(f"cannot build: {error}") from error
    if old.version != "0.1.0" or new.version == old.version:
        parser.error(f"these builds are {old.version} and {new.version}, not 0.1.0 and a later one")
    passed = [play(name, old, new) for name in options.scenarios or SCENARIOS]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
