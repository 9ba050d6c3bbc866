"""Every way of changing an application's code counts as a save, and nothing else does."""

import asyncio
import os
import shutil

import pytest

from ledger.dev import sources
from ledger.dev.sources import Sources
from tests.support.cluster import PATIENCE_S


@pytest.fixture
def project(tmp_path):
    (tmp_path / "project/rules").mkdir(parents=True)
    (tmp_path / "project/shop.py").write_text("import prices, rules, taxes")
    (tmp_path / "project/prices.py").write_text("PRICE = 1")
    return tmp_path / "project"


@pytest.fixture
async def saves(project, monkeypatch):
    monkeypatch.setattr(sources, "_POLL_S", 0.005)
    monkeypatch.setattr(sources, "_SETTLE_S", 0.005)
    saves = asyncio.Semaphore(0)
    watching = asyncio.create_task(Sources(f"{project}/shop.py:Shop").watch(saves.release))
    yield saves
    watching.cancel()


async def noticed(saves):
    await asyncio.wait_for(saves.acquire(), PATIENCE_S)
    await asyncio.sleep(0.05)
    while not saves.locked():  # a change in several steps may have counted twice
        await saves.acquire()


async def test_a_folder_that_is_removed_or_replaced_is_still_watched(project, saves):
    spare = shutil.copytree(project, project.with_name("spare"))
    shutil.rmtree(project)
    await noticed(saves)
    spare.rename(project)
    await noticed(saves)
    (project / "prices.py").write_text("PRICE = 2")
    await noticed(saves)


async def test_new_modules_are_watched_even_behind_links_and_syntax_errors(project, saves):
    (project / "taxes.py").write_text("def")
    await noticed(saves)
    (shared := project.with_name("shared")).mkdir()
    (shared / "round").symlink_to(shared)
    (project / "rules/shared").symlink_to(shared)
    for code in ("def", "RULE = 1"):
        (shared / "rule.py").write_text(code)
        await noticed(saves)


async def test_a_save_may_change_only_the_time_or_only_the_bytes(project, saves):
    os.utime(project / "prices.py", (1, 1))
    await noticed(saves)
    (project / "draft").write_text("PRICE = 2")
    os.utime(project / "draft", (1, 1))
    (project / "draft").replace(project / "prices.py")
    await noticed(saves)


async def test_other_files_are_no_save(project, saves):
    (project / "unused.py").touch()
    (project / "rules/notes.txt").touch()
    (project / "rules/.#rule.py").touch()
    await asyncio.sleep(0.2)
    assert saves.locked()


def test_it_says_when_a_modules_files_cannot_be_found(project, monkeypatch):
    monkeypatch.syspath_prepend(project)
    assert Sources("rules.shop:Shop").obstacle == "rules.shop has no source file"
