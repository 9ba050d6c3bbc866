"""Unpacks the stopped testnet that a release left, and runs it on free ports."""

import subprocess
from pathlib import Path

from ledger.home.folder import Home


def ignore_progress(stage, done, total):
    pass


def unpack(release, tmp_path):
    archive = Path(__file__).with_name(f"testnet-{release}.tar.xz")
    (folder := tmp_path / "stored").mkdir()
    subprocess.run(["tar", "-xf", archive, "-C", folder], check=True)
    return folder / "testnet"


def start_on_ports_of(cluster, stored):
    """The ports in the stored settings and cards may be another program's by now."""
    nodes = range(len(cluster.urls))
    cluster.homes = [Home(stored / f"node{index}") for index in nodes]
    peers = [f"127.0.0.1:{cluster.peer_port(index)}" for index in nodes]
    moved = ",".join(f"node{index}={peer}" for index, peer in enumerate(peers))
    for index, url in enumerate(cluster.urls):
        env = {"LEDGER_PEERS_ADDRESSES": moved}
        if cluster.homes[index].load_config().observer.upstreams:
            env["LEDGER_OBSERVER_UPSTREAMS"] = cluster.urls[0]
        flags = ("--api-listen", url.removeprefix("http://"), "--peers-listen", peers[index])
        cluster.launch(index, *flags, env=env)
    for index in nodes:
        cluster.wait_for(index)
