"""The two builds that meet: the release, from git, and the present tree."""

import os
import subprocess
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
RELEASE_COMMIT = "66d5363"
RELEASE_TREE = ROOT / "target" / "upgrade" / "0.1.0"
CLIENT = "upgrade-client"


@dataclass(frozen=True)
class Build:
    """A `node` binary, and the client program on the same version's library."""

    node: Path
    client: Path
    version: str

    @classmethod
    def inside(cls, directory: Path) -> "Build":
        node, client = directory.resolve() / "node", directory.resolve() / CLIENT
        for program in (node, client):
            if not program.is_file():
                raise SystemExit(f"{program} does not exist")
        version = subprocess.check_output([node, "--version"], text=True).split()[-1]
        return cls(node, client, version)


def compile_programs(tree: Path, client_package: str) -> Build:
    packages = ["--package", "clewdb-workspace", "--package", client_package]
    command = ["cargo", "build", "--release", "--locked", "--target-dir", "target", *packages]
    subprocess.run([*command, "--bin", "node", "--bin", CLIENT], cwd=tree, check=True)
    return Build.inside(tree / "target" / "release")


def build_present() -> Build:
    return compile_programs(ROOT, "clewdb-upgrade-client")


def build_release(tree: Path | None) -> Build:
    """Builds a tree of 0.1.0, after adding the client program to it."""
    if tree is None:
        tree = RELEASE_TREE
        if not tree.exists():
            export_release(tree)
    # Cargo finds a program here by itself, and this package has the client's dependencies.
    program = tree / "node" / "src" / "bin" / f"{CLIENT}.rs"
    source = Path(__file__).with_name("client.rs").read_bytes()
    if not program.exists() or program.read_bytes() != source:
        program.parent.mkdir(exist_ok=True)
        program.write_bytes(source)
    return compile_programs(tree.resolve(), "clewdb")


def export_release(tree: Path) -> None:
    archive = subprocess.check_output(["git", "archive", RELEASE_COMMIT], cwd=ROOT)
    # An export that was cut short must not be taken for a whole one.
    partial = tree.with_name(f"{tree.name}.partial")
    partial.mkdir(parents=True, exist_ok=True)
    subprocess.run(["tar", "--extract", "--directory", partial], input=archive, check=True)
    os.rename(partial, tree)
