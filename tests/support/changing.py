"""Changes the validators of a `Cluster`, by the commands that its operators would use."""

from contextlib import suppress
from itertools import count

from ledger.formats.terms_file import TermsFile
from ledger.home import control
from ledger.home.folder import Home
from tests.support.cluster import free_base_port, wait_until
from tests.support.operators import succeeds

_numbers = count()


def add_candidate(cluster, name=None, upstreams=None, app=None):
    """Make its home, and return the index that the cluster knows it by."""
    index, port = len(cluster.homes), free_base_port(1)
    home = Home(cluster.directory / f"node{index}")
    followed = [cluster.urls[each] for each in upstreams or cluster.processes]
    succeeds(
        *("init", "--candidate", "--home", home.path, "--dir", cluster.directory / f"cards{index}"),
        *("--name", name or home.path.name, "--address", f"127.0.0.1:{port - 1}"),
        *("--app", app or cluster.homes[0].load_config().app, "--genesis", cluster.genesis_path),
        *("--api-listen", f"127.0.0.1:{port}", *(f"--upstream={url}" for url in followed)),
    )
    cluster.homes.append(home)
    cluster.urls.append(f"http://127.0.0.1:{port}")
    return index


def card_of(cluster, index):
    (card,) = (cluster.directory / f"cards{index}").iterdir()
    return card


def propose(cluster, by, *flags, add=(), remove=()):
    path = cluster.directory / f"terms{next(_numbers)}.json"
    succeeds(
        *("validators", "propose", "--home", cluster.homes[by].path, "--out", path, *flags),
        *(f"--add={card_of(cluster, index)}" for index in add),
        *(f"--remove=node{index}" for index in remove),
    )
    return path


def approve(cluster, path, *approvers):
    """As the command does, but without its pause for the operator's sake."""
    terms = TermsFile.load(path).terms()
    for index in approvers:
        await_status(cluster, index, epoch=terms.epoch, role="validator")
        cluster.wait_for(index)
        control.ask_own_node(cluster.homes[index], control.Approve(terms))
    return terms


def change(cluster, approvers, *flags, add=(), remove=()):
    """Return once the new epoch has begun, and those of `remove` that run have retired."""
    terms = approve(
        cluster, propose(cluster, approvers[0], *flags, add=add, remove=remove), *approvers
    )
    for index in approvers:
        await_status(cluster, index, epoch=terms.epoch + 1)
    for index in add:
        await_status(cluster, index, epoch=terms.epoch + 1, role="validator")
    for index in set(remove) & set(cluster.processes):
        await_status(cluster, index, role="retired")


def propose_upgrade(cluster, by):
    path = cluster.directory / f"terms{next(_numbers)}.json"
    succeeds("upgrade", "propose", "--home", cluster.homes[by].path, "--out", path)
    return path


def upgrade(cluster, approvers):
    """Move a chain that was founded with `protocol=1`, and return once the approvers run it."""
    terms = approve(cluster, propose_upgrade(cluster, approvers[0]), *approvers)
    for index in approvers:
        await_status(cluster, index, epoch=terms.epoch + 1)


def status_of(cluster, index):
    with suppress(OSError):
        return cluster.get(index, "/v1/status")
    return {}


def await_status(cluster, index, **fields):
    try:
        wait_until(lambda: fields.items() <= status_of(cluster, index).items())
    except AssertionError:
        raise AssertionError(f"node{index} is not {fields}: {status_of(cluster, index)}") from None
