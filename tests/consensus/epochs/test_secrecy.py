"""Nobody can make an honest dealer reveal an honest member's share of the next coin."""

from msgspec.structs import replace

from consensus.epochs.messages import Accusation, Answer, Plan
from tests.consensus.epochs.operators import change
from tests.consensus.scenario import network_of, sent_by


def test_a_collector_that_invents_answers_draws_no_accusation():
    network = network_of(4, 1, 1)

    def invent_answers(sender, receiver, message):
        if sender != 0 or not isinstance(message, Plan):
            return [message]
        digest, share = message.terms.digest, (7).to_bytes(32, "little")
        answers = tuple(Answer(digest, deal.dealer, receiver, share) for deal in message.deals)
        return [replace(message, answers=answers)]

    network.tamper = invent_answers
    change(network, range(4), delta_ms=90)
    for node in network.nodes[1:]:
        assert sent_by(node, Accusation | Answer) == []
        assert node.faults
        assert node.replica.has_coin_share
