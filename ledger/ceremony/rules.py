"""What one founder computes and checks, apart from any files.

Every founder deals. Each then checks all the deals, and approves the genesis that they give.
Nobody starts without everyone's approval of the same deals, so it does not matter how the files
travel: a dealer that hands out two versions is found out, with its own signatures as the proof.
"""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass, field

from nacl.exceptions import CryptoError
from nacl.public import PrivateKey, PublicKey, SealedBox

from consensus.validators import feldman
from ledger.ceremony.papers import Approval, CeremonyError, Contribution, Deal, Draft
from ledger.ceremony.succession import has_signed_checkpoint, sign_checkpoint
from ledger.formats.genesis import Genesis, GenesisParams, Member
from ledger.home.cards import Card
from ledger.home.keys import ValidatorKeys


@dataclass(frozen=True)
class Founding:
    genesis: Genesis
    coin_secret: bytes = field(repr=False)


class Founder:
    """The methods that find faults return None for a paper that is good."""

    def __init__(self, draft: Draft, keys: ValidatorKeys) -> None:
        verify_keys = [card.verify_key for card in draft.cards]
        if keys.verify_key not in verify_keys:
            raise CeremonyError("your card is not in the draft; ask for a new draft that has it")
        self.draft = draft
        self._keys = keys
        self._index = verify_keys.index(keys.verify_key)
        self.card = draft.cards[self._index]

    def deal(self) -> Deal:
        cards = self.draft.cards
        sharing = feldman.share_new_secret(
            len(cards), self.draft.t_s, self._context(self.card), secrets.token_bytes
        )
        return Deal.signed(
            self._keys,
            author=self.card.name,
            draft_hash=self.draft.hash,
            commitments=sharing.commitments,
            proof=sharing.proof,
            sealed_shares=[
                SealedBox(PublicKey(card.seal_key)).encrypt(share)
                for card, share in zip(cards, sharing.shares, strict=True)
            ],
        )

    def fault_in_deal(self, dealer: Card, deal: Deal) -> str | None:
        if fault := self._fault_in_origin(dealer, deal):
            return fault
        if len(deal.commitments) != self.draft.t_s + 1:
            return f"it has {len(deal.commitments)} commitments, not {self.draft.t_s + 1}"
        if len(deal.sealed_shares) != len(self.draft.cards):
            return f"it has {len(deal.sealed_shares)} shares, not {len(self.draft.cards)}"
        if not feldman.proves_knowledge(deal.commitments, deal.proof, self._context(dealer)):
            return "it does not prove that its dealer knows the secret"
        try:
            share = self._open_share(deal)
        except CryptoError:
            return f"the share for {self.card.name} cannot be opened"
        if not feldman.is_share_of(deal.commitments, self._index, share):
            return f"the share for {self.card.name} does not match the commitments"
        return None

    def outcome(self, deals: Sequence[Deal]) -> Founding:
        """`deals` are everyone's, in the draft's order, and free of faults."""
        commitments = feldman.add_commitments(deal.commitments for deal in deals)
        validators = [
            {name: getattr(card, name) for name in Member.model_fields}
            | {"coin_key": feldman.public_share(commitments, index)}
            for index, card in enumerate(self.draft.cards)
        ]
        params = {name: getattr(self.draft, name) for name in GenesisParams.model_fields}
        return Founding(
            Genesis.build(**params, validators=validators),
            feldman.add_shares(map(self._open_share, deals)),
        )

    def approve(self, deals: Sequence[Deal], genesis: Genesis) -> Approval:
        return Approval.signed(
            self._keys,
            author=self.card.name,
            draft_hash=self.draft.hash,
            deals=[deal.endorsement() for deal in deals],
            genesis_hash=genesis.hash,
            checkpoint=sign_checkpoint(genesis, self._keys.signing_seed),
        )

    def fault_in_approval(
        self, signer: Card, approval: Approval, deals: Sequence[Deal], genesis: Genesis
    ) -> str | None:
        if fault := self._fault_in_origin(signer, approval):
            return fault
        if len(approval.deals) != len(deals):
            return f"it lists {len(approval.deals)} deals, not {len(deals)}"
        for dealer, deal, seen in zip(self.draft.cards, deals, approval.deals, strict=True):
            if not seen.is_by(dealer.verify_key):
                return f"it lists a deal that {dealer.name} never signed"
            # Only the digest travels, so this may also be another paper of that dealer's.
            if seen.digest != deal.endorsement().digest:
                return (
                    f"it lists another deal of {dealer.name}'s than yours; if {signer.name} can "
                    f"show that file, then {dealer.name} has dealt twice"
                )
        if approval.genesis_hash != genesis.hash:
            return "it is for another genesis than its deals give"
        if not has_signed_checkpoint(genesis, self.draft.cards.index(signer), approval.checkpoint):
            return "it does not sign the state that the chain starts from"
        return None

    def _fault_in_origin(self, author: Card, paper: Contribution) -> str | None:
        if paper.author != author.name:
            return f"it is by {paper.author}"
        if not paper.endorsement().is_by(author.verify_key):
            return f"its signature is not {author.name}'s, so it is damaged or forged"
        if paper.draft_hash != self.draft.hash:
            return f"it is for another draft, {paper.draft_hash.hex()}"
        return None

    def _context(self, dealer: Card) -> bytes:
        return self.draft.hash + dealer.verify_key

    def _open_share(self, deal: Deal) -> bytes:
        box = SealedBox(PrivateKey(self._keys.seal_secret))
        return box.decrypt(deal.sealed_shares[self._index])
