"""Drives an application through the raw interface, where `LocalChain` would hide too much."""

from contextlib import closing, contextmanager

from hypothesis import settings

from app.interface import Block, ChainInfo

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)


def chain_info(app_state=None):
    return ChainInfo("local", 1000, (bytes(32),) * 4, 1, 1, app_state)


@contextmanager
def opened(application, directory, app_state=None):
    directory.mkdir(exist_ok=True)
    application.open(directory, chain_info(app_state))
    with closing(application):
        if application.info().height == 0:
            application.init_chain(chain_info(app_state))
        yield application


def execute(application, *txs):
    height = application.info().height + 1
    outcome = application.finalize_block(Block(height, 1000 + height, bytes(32), txs))
    application.commit()
    return outcome


def codes(results):
    return [result.code for result in results]
