"""Between two blocks, an application goes by the rules of the second."""

from consensus.validators.committee import Versions
from ledger.executor.messages import Execute
from ledger.testnet.making import create_testnet
from tests.ledger.executor.test_writing_behind import executor_of

OLD, NEW = Versions(), Versions(rules=("new",))


def test_checks_get_an_upgrades_rules_once_the_block_before_it_is_executed(tmp_path):
    (home,) = create_testnet(tmp_path, nodes=1, app="kvstore")
    with executor_of(home) as executor:
        for height, following in ((1, OLD), (2, NEW)):
            executor.open()
            epoch = (bytes(32), (), OLD, following)
            executor.execute(Execute(height, bytes(32), height, [], *epoch, None, []))
            assert executor.host.application.chain.rules == following.rules
            executor.open([(1, OLD), (3, NEW)])
            assert executor.host.application.chain.rules == following.rules
