"""What must work between 0.1.0 and the present build."""

import json

from builds import Build
from rig import Client, Node, Rig, eventually, require

NEW_LEVEL = 2


def say(news: str) -> None:
    print(f"  {news}", flush=True)


def check_load(rig: Rig) -> None:
    rig.everyone("rounds 15", "edit", "verify quorum")


def replace(rig: Rig, node: Node, build: Build) -> None:
    """The clients also work while the node is away, so that hints cross between the versions."""
    node.stop()
    rig.everyone("rounds 10")
    node.start(build)
    rig.settle()
    check_load(rig)
    say(f"{node.name} runs {build.version}")


def await_level(rig: Rig, level: int) -> None:
    """Every new node must come to show this level, and the version that each member runs."""
    versions = {node.name: node.build.version for node in rig.members}

    def is_shown(node: Node) -> bool:
        status = node.status()
        shown = status["feature_level"]
        require(shown <= level, f"{node.name} is at level {shown}, among {versions}")
        seen = {it["name"]: it["version"] for it in status["nodes"] if it["name"] in versions}
        return bool(shown == level and seen == versions)

    new = [node for node in rig.members if node.build == rig.new]
    eventually(f"status shows level {level} and {versions}", lambda: all(map(is_shown, new)))
    say(f"status shows level {level} and {versions}")


def use_command_line(rig: Rig, build: Build, node: Node) -> None:
    def run(*arguments: str) -> str:
        return node.run(*arguments, build=build)

    def expect(text: str, *arguments: str) -> None:
        printed = run(*arguments)
        require(text in printed, f"{build.version}'s {arguments} printed {printed!r}, not {text!r}")

    run("put", "cli:1", "Ada")
    expect("Ada", "get", "cli:1")
    expect("Ada", "scan", "--prefix", "cli:")
    run("delete", "cli:1")
    require(not run("export-keys", "--prefix", "cli:"), "a deleted key was exported")

    rows = [
        {"id": "p1", "title": "merge trees", "vector": [1, 0]},
        {"id": "p2", "title": "small worlds", "vector": [0, 1]},
    ]
    file = rig.root / "papers.jsonl"
    file.write_text("".join(json.dumps(row) + "\n" for row in rows))
    run("import", "papers", str(file), "--text", "title")
    expect("papers", "collection", "list")
    expect("small worlds", "export", "papers")
    expect('"p1"', "search", "papers", "tree", "--json")
    expect('"p2"', "search", "papers", "--vector", "[0, 1]", "-k", "1", "--json")
    run("collection", "drop", "papers")

    expect(node.addr, "cluster", "status")
    expect("repaired", "cluster", "repair")
    expect("memtable-writer", "actors")
    expect("sequence", "storage", "status", "--json")
    run("token", "revoke", json.loads(run("token", "create", "--role", "read", "--json"))["id"])
    say(f"the command line of {build.version} works on {node.name}, at {node.build.version}")


def share_collections(rig: Rig, old: Node, new: Node) -> None:
    """Creates a collection through each kind of node, and uses both through both."""
    names = {node: f"made-on-{node.name}" for node in (old, new)}
    earlier = list(rig.clients)
    for node, other in ((old, new), (new, old)):
        Client(rig, rig.old, node).do(f"create {names[node]}", "rounds 10", "verify all")
        Client(rig, rig.old, other).do(f"use {names[node]}", "rounds 10", "verify all")
        for client in earlier:
            client.do(f"use {names[node]}")
    say(f"collections created on {old.name} and on {new.name} work through both")


def require_named(refusal: str, *words: str) -> None:
    require(all(word in refusal for word in words), f"{words} are not all in {refusal!r}")
    say(f"0.1.0 is refused: {refusal}")


def check_replicas_alone(rig: Rig) -> None:
    """Offers each upgraded directory to 0.1.0, then reads it with no other replica to help."""
    rig.everyone("halt")
    rig.members[0].run("cluster", "repair")
    for node in rig.members:
        node.stop()
    for node in rig.members:
        # The manifest is read first, and is of the new format once the node has held an intent.
        if "MANIFEST" in (refusal := node.refusal(rig.old)):
            require_named(refusal, "has format version 2", "upgrade it")
        else:
            require_named(refusal, "has format 2", "newer release")
        node.start(rig.new)
        rig.everyone("verify one")
        node.stop()
    say("each directory still holds all that was acknowledged")


def rolling(rig: Rig) -> None:
    """Three nodes are replaced one at a time under load, and one goes back on the way."""
    a, b, c = (rig.add(name, rig.old) for name in "abc")
    Client(rig, rig.old, a).do("create first", "go")
    for build, node in ((rig.old, b), (rig.old, c), (rig.new, c)):
        Client(rig, build, node).do("use first", "go")
    check_load(rig)
    use_command_line(rig, rig.new, a)

    replace(rig, a, rig.new)
    await_level(rig, 1)
    share_collections(rig, old=b, new=a)
    use_command_line(rig, rig.old, a)
    use_command_line(rig, rig.new, a)
    replace(rig, b, rig.new)
    await_level(rig, 1)
    replace(rig, a, rig.old)
    await_level(rig, 1)
    replace(rig, c, rig.new)
    await_level(rig, 1)
    replace(rig, a, rig.new)

    await_level(rig, NEW_LEVEL)
    use_command_line(rig, rig.old, b)
    require_named(Node(rig, "latecomer", a).refusal(rig.old), "latecomer", "level")
    rig.everyone("rounds 15", "edit", "verify all")
    check_replicas_alone(rig)


def resizing(rig: Rig) -> None:
    """Under load, each version streams to the other, and the last old node leaves the ring."""
    a = rig.add("a", rig.old)
    Client(rig, rig.old, a).do("create first", "rounds 50")
    b = rig.add("b", rig.new)
    Client(rig, rig.new, b).do("use first")
    rig.everyone("go")
    for name, build in (("c", rig.old), ("d", rig.new), ("e", rig.new)):
        rig.add(name, build)
        check_load(rig)
        await_level(rig, 1)
    for node in [node for node in rig.members if node.build == rig.old]:
        b.run("cluster", "remove", node.name)
        rig.members.remove(node)
        node.stop()
        check_load(rig)
        say(f"{node.name} has left")
    await_level(rig, NEW_LEVEL)
    rig.everyone("verify all")


def lone(rig: Rig) -> None:
    """A lone node is killed with a log to replay, and comes back as the new version."""
    node = rig.add("a", rig.old)
    Client(rig, rig.old, node).do("create first", "rounds 100")
    Client(rig, rig.new, node).do("use first", "rounds 100")
    node.run("storage", "compact")
    check_load(rig)
    node.process.kill()
    node.start(rig.new)
    rig.everyone("verify quorum")
    await_level(rig, NEW_LEVEL)
    check_load(rig)
    use_command_line(rig, rig.old, node)
    check_replicas_alone(rig)


SCENARIOS = {scenario.__name__: scenario for scenario in (rolling, resizing, lone)}
