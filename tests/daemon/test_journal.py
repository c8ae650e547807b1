from contextlib import closing

import msgspec
import pytest

from kerbwatch.daemon.acquirer.journal import Journal
from kerbwatch.model.errors import InputError
from kerbwatch.model.readings import Series


def series(rows=1):
    return Series("cpc", 1000, list(range(rows)), {"pn": [1.5] * rows}, [()] * rows)


def series_in(block):
    return msgspec.json.decode(block, type=dict[str, list[Series]])["series"]


@pytest.fixture
def journal(tmp_path):
    with closing(Journal(tmp_path / "journal.sqlite")) as opened:
        yield opened


async def test_identity_blocks_and_raw_bytes_outlast_the_process(tmp_path):
    raw = [("cpc", 5, "received", b"\xff\x00\r")]
    with closing(Journal(tmp_path / "journal.sqlite")) as first:
        await first.run(first.append, [series()], raw, 0)
    with closing(Journal(tmp_path / "journal.sqlite")) as again:
        ((number, body),) = again.blocks(1, 9)
        assert (again.id, number, list(again.raw())) == (first.id, 1, raw)
        assert series_in(body) == [series()]
        settings = [
            again.sql.execute(f"PRAGMA {p}").fetchone()[0] for p in ("journal_mode", "synchronous")
        ]
        assert settings == ["wal", 2]


async def test_a_long_series_is_cut_into_blocks_and_loses_nothing(journal):
    last = await journal.run(journal.append, [series(9000)], [], 0)
    blocks = [series_in(body) for _, body in journal.blocks(1, last)]
    assert last > 1
    assert [t for block in blocks for piece in block for t in piece.time_ms] == list(range(9000))


@pytest.mark.parametrize(
    ("receipt", "before_ms", "kept"), [(2, 99, [3, 4]), (4, 2, [2, 3, 4]), (0, 99, [1, 2, 3, 4])]
)
async def test_only_what_is_both_old_and_confirmed_is_pruned(journal, receipt, before_ms, kept):
    for now_ms in (1, 2, 3, 4):
        await journal.run(journal.append, [series()], [("cpc", now_ms, "sent", b"")], now_ms)
    await journal.run(journal.prune, receipt, before_ms)
    assert [number for number, _ in journal.blocks(1, 9)] == kept
    assert [time_ms for _, time_ms, _, _ in journal.raw()] == kept


async def test_numbers_go_on_after_everything_was_pruned(journal):
    await journal.run(journal.append, [series()], [], 0)
    await journal.run(journal.prune, 1, 99)
    assert journal.oldest() == 2
    assert await journal.run(journal.append, [series()], [], 0) == 2


def test_a_second_user_of_the_file_is_refused(journal, tmp_path):
    with pytest.raises(InputError, match="another kerbwatch is using it"):
        Journal(tmp_path / "journal.sqlite")
