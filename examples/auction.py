"""Sealed-bid, second-price auctions: ledger testnet --app auction.py:Auctions

Everything on a ledger is public, so a bid is made in two steps. While bidding is open, a bidder
sends only a hash of the amount, with a deposit that covers it and may be larger, to hide it. Then
bidders reveal. The highest bid wins, and pays the second highest or the reserve. A bidder who does
not reveal loses the deposit to the seller; otherwise sealing a bid would commit to nothing.

It extends the bundled `accounts`, so the wallet's balances and transfers work here too.
"""

from hashlib import sha256
from typing import Annotated, Any

from pydantic import Field

from ledger import Accounts, Message, Refused, handles

MAX_BIDS = 100  # settling touches every bid, so their number must be bounded

Lot = Annotated[str, Field(pattern=r"^[a-z0-9-]{1,40}$")]
Tokens = Annotated[int, Field(ge=1, lt=2**128)]
DurationMs = Annotated[int, Field(ge=1, le=365 * 86_400_000)]


class Offer(Message):
    lot: Lot
    reserve: Tokens
    bidding_ms: DurationMs
    revealing_ms: DurationMs


class Bid(Message):
    lot: Lot
    seal: Annotated[str, Field(pattern=r"^[0-9a-f]{64}$")]
    deposit: Tokens


class Reveal(Message):
    lot: Lot
    amount: Tokens
    secret: Annotated[str, Field(min_length=16, max_length=128)]


class Settle(Message):
    lot: Lot


def seal(bidder: str, reveal: Reveal) -> str:
    """The bidder is in the hash, so that a copied seal is useless. Use a random secret."""
    return sha256(f"{bidder} {reveal.lot} {reveal.amount} {reveal.secret}".encode()).hexdigest()


class Auctions(Accounts):
    query_paths = (*Accounts.query_paths, "/auction", "/bid")

    @handles(Offer)
    def offer(self, sender: str, offer: Offer) -> None:
        if f"auction/{offer.lot}" in self.state:
            raise Refused(f"there is already an auction of {offer.lot}")
        bids_until_ms = self.time_ms + offer.bidding_ms
        auction = {
            "seller": sender,
            "reserve": offer.reserve,
            "bids_until_ms": bids_until_ms,
            "reveals_until_ms": bids_until_ms + offer.revealing_ms,
            "bids": 0,
            "outcome": None,
        }
        self.state.set_json(f"auction/{offer.lot}", auction)

    @handles(Bid)
    def bid(self, sender: str, bid: Bid) -> None:
        auction = self._auction(bid.lot)
        if self.time_ms >= auction["bids_until_ms"]:
            raise Refused("bidding is over")
        if sender == auction["seller"]:
            raise Refused("the seller may not bid")
        if f"bid/{bid.lot}/{sender}" in self.state:
            raise Refused("you have already bid")
        if auction["bids"] == MAX_BIDS:
            raise Refused(f"an auction takes at most {MAX_BIDS} bids")
        if bid.deposit < auction["reserve"]:
            raise Refused(f"the deposit must cover the reserve, {auction['reserve']}")
        self.move_tokens(sender, _escrow(bid.lot), bid.deposit)
        record = {"seal": bid.seal, "deposit": bid.deposit, "order": auction["bids"]}
        self.state.set_json(f"bid/{bid.lot}/{sender}", record)
        self.state.set_json(f"auction/{bid.lot}", auction | {"bids": auction["bids"] + 1})

    @handles(Reveal)
    def reveal(self, sender: str, reveal: Reveal) -> None:
        auction = self._auction(reveal.lot)
        if not auction["bids_until_ms"] <= self.time_ms < auction["reveals_until_ms"]:
            raise Refused("this is not the time to reveal")
        bid = self.state.get_json(f"bid/{reveal.lot}/{sender}")
        if bid is None or bid["seal"] != seal(sender, reveal):
            raise Refused("you sealed no such bid")
        if reveal.amount > bid["deposit"]:
            raise Refused("the deposit does not cover the bid")
        self.state.set_json(f"bid/{reveal.lot}/{sender}", bid | {"amount": reveal.amount})

    @handles(Settle)
    def settle(self, sender: str, settle: Settle) -> None:
        lot = settle.lot
        auction = self._auction(lot)
        if self.time_ms < auction["reveals_until_ms"]:
            raise Refused("it is too early to settle")
        if auction["outcome"] is not None:
            raise Refused("the auction is settled")
        keys = [key.decode() for key, _ in self.state.scan(f"bid/{lot}/")]
        bids = {key.rpartition("/")[2]: self.state.get_json(key) for key in keys}
        winner, price = _outcome(bids, auction["reserve"])
        for bidder, bid in bids.items():
            owed = price if bidder == winner else 0 if "amount" in bid else bid["deposit"]
            self.move_tokens(_escrow(lot), auction["seller"], owed)
            self.move_tokens(_escrow(lot), bidder, bid["deposit"] - owed)
            self.state.delete(f"bid/{lot}/{bidder}")
        auction["outcome"] = {"winner": winner, "price": price}
        self.state.set_json(f"auction/{lot}", auction)
        if winner is not None:
            self.emit("sold", lot=lot, winner=winner, price=price)

    def _auction(self, lot: str) -> dict[str, Any]:
        auction: dict[str, Any] | None = self.state.get_json(f"auction/{lot}")
        if auction is None:
            raise Refused(f"there is no auction of {lot}")
        return auction


def _escrow(lot: str) -> str:
    """An account that no key can sign for, since its name is not an address."""
    return f"escrow-{lot}"


def _outcome(bids: dict[str, Any], reserve: int) -> tuple[str | None, int]:
    """The winner and the price. Of equal bids the earliest wins."""
    valid = [bidder for bidder, bid in bids.items() if bid.get("amount", 0) >= reserve]
    ranked = sorted(valid, key=lambda bidder: (-bids[bidder]["amount"], bids[bidder]["order"]))
    if not ranked:
        return None, 0
    return ranked[0], bids[ranked[1]]["amount"] if len(ranked) > 1 else reserve
