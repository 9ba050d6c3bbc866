"""What `--recover` checks first. Recovery cannot be undone, and it needs n-t_s other validators.

So with more than t_s in recovery at once, none of them ever finishes, and the chain has ended.
"""

import asyncio
import logging

import aiohttp

from consensus.chain.store import MARKS, STANDING_MARK, Store, read
from consensus.recovery import Standing
from consensus.validators.committee import Card, Committee
from ledger.errors import LedgerError
from ledger.home import tls
from ledger.home.config import PeersConfig
from ledger.home.folder import Home
from ledger.node.validator.links.greeting import RECOVERING, STANDING_PATH

TIMEOUT_S = 5

log = logging.getLogger(__name__)


def is_in_recovery(store: Store) -> bool:
    standing = read(store, MARKS, STANDING_MARK, Standing)
    return standing is not None and standing.recovering


async def check_before_recovery(
    home: Home, config: PeersConfig, committee: Committee, *, has_choice: bool
) -> None:
    """Check that enough peers can help. `has_choice` means that this node's data looks whole."""
    own_key, thresholds = home.load_keys().verify_key, committee.thresholds
    others = [each.card for each in committee.members if each.card.verify_key != own_key]
    if not others:
        log.warning(
            "this node knows of no other validator, and goes on alone. If others have joined since "
            "its home was copied, that is a fork: stop it, and restore it with `observer.upstreams`"
        )
    if len(others) in (0, thresholds.n):  # it has nobody to contradict, or no vote
        return
    found = await asyncio.gather(*(_obstacle(home, config, card) for card in others))
    if found.count(None) >= thresholds.sync_quorum:
        return
    if thresholds.t_s == 0:
        problem = "with t_s = 0 no validator can recover"
    else:
        listed = ", ".join(filter(None, found))
        problem = f"recovery needs {thresholds.sync_quorum} other validators, and {listed}"
    if has_choice:
        raise LedgerError(
            f"nothing was changed: {problem}. This validator's data looks whole, and recovering "
            "now could stop the chain for good. Start it without --recover; or if its data is an "
            "old copy, bring the others back first."
        )
    log.warning(
        "%s. If they cannot come back, found a new chain: see `ledger genesis export`.", problem
    )


async def _obstacle(home: Home, config: PeersConfig, card: Card) -> str | None:
    url = f"https://{config.addresses.get(card.name, card.address)}{STANDING_PATH}"
    try:
        async with (
            aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(TIMEOUT_S)) as session,
            session.get(url, ssl=tls.client_context(home, card), allow_redirects=False) as answer,
        ):
            said = await answer.content.read(len(RECOVERING))
    except Exception:  # the address, the certificate and the answer are all the peer's to choose
        return f"{card.name} does not answer"
    return f"{card.name} is recovering" if said == RECOVERING else None
