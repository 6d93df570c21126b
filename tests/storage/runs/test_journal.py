"""Checkpoints under kills, damage and a full disk."""

import errno
import os
import resource
import shutil

import h5py
import numpy as np
import pytest

from hpcsubset.errors import InputError, SharedError
from hpcsubset.physics.su3 import cold_links
from hpcsubset.storage.gauge.link_files import read_links
from hpcsubset.storage.runs import journal
from hpcsubset.storage.runs.recovery import entry_of, journal_of, previous_of, recover
from hpcsubset.storage.runs.run_file import read_run

from support.runs import (
    TINY,
    StopAtLook,
    contents,
    folder_bytes,
    resume,
    run_alone,
    settings,
    steps_done,
)


@pytest.fixture
def path(tmp_path):
    (tmp_path / "job").mkdir()
    return tmp_path / "job" / "run.h5"


def job(path, **changes):
    return settings(
        path, warmup=1, **{"steps": 6, "checkpoint_every": 0, "save_links_every": 2} | changes
    )


def stop_midway(path, **changes):
    run_alone(job(path, checkpoint_every=60, **changes), stop=StopAtLook(8))


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    path = tmp_path_factory.mktemp("unbroken") / "run.h5"
    run_alone(job(path, checkpoint_every=60))
    return contents(path)


@pytest.fixture
def too_large_to_compact(monkeypatch):
    monkeypatch.setattr(journal, "compaction_seconds", lambda index: 1e9)


def spoil_history(file):
    """Flip the last bit of one measurement."""
    with h5py.File(file) as opened:
        place = opened["points/0/history"].id.get_offset() + 8 * 7
    data = bytearray(file.read_bytes())
    data[place] ^= 1
    file.write_bytes(data)


def test_a_kill_before_any_change_to_the_disk_loses_nothing(path, unbroken, monkeypatch):
    moments = []

    def photographing(change):
        def photograph_first(*arguments, **keywords):
            copy = path.parent.with_name(f"moment{len(moments)}")
            shutil.copytree(path.parent, copy, ignore=shutil.ignore_patterns("*.lease"))
            moments.append(copy / path.name)
            return change(*arguments, **keywords)

        return photograph_first

    run_alone(job(path, steps=1, checkpoint_every=60))
    with monkeypatch.context() as patch:
        for name in ("replace", "link", "unlink", "rmdir"):
            patch.setattr(os, name, photographing(getattr(os, name)))
        run_alone(job(path, steps=2))
    saved = [sum(steps_done(moment)) for moment in moments]
    assert saved == sorted(saved)
    assert set(saved) == {1, 2}
    for moment in moments:
        run_alone(job(moment, checkpoint_every=60))
        assert contents(moment) == unbroken
        assert list(moment.parent.iterdir()) == [moment]


@pytest.mark.usefixtures("too_large_to_compact")
def test_a_large_run_goes_on_in_its_journal(path, unbroken):
    run_alone(job(path), stop=StopAtLook(8))
    first, (done,) = path.read_bytes(), steps_done(path)
    resume(path, stop=StopAtLook(2))
    assert path.read_bytes() == first
    assert len(read_run(path).points[0].chains[0].history["step"]) == done + 1 > 1
    resume(path)
    assert contents(path) == unbroken


@pytest.mark.parametrize(
    "damage",
    [
        spoil_history,
        lambda file: file.write_bytes(b""),
        lambda file: os.truncate(file, file.stat().st_size - 100),
        lambda file: file.write_bytes(bytes(file.stat().st_size)),
    ],
)
def test_a_damaged_run_file_is_rebuilt_without_loss(path, unbroken, damage):
    stop_midway(path)
    sound, notes = contents(path), []
    damage(path)
    damaged = path.read_bytes()
    assert contents(path) == sound
    assert "run.h5 is damaged" in read_run(path).notes[0]
    resume(path, note=notes.append)
    assert "falls back" in notes[0]
    assert contents(path) == unbroken
    assert path.with_name("run.h5.damaged").read_bytes() == damaged


@pytest.mark.usefixtures("too_large_to_compact")
def test_a_damaged_entry_falls_back_to_the_one_before(path, unbroken):
    run_alone(job(path), stop=StopAtLook(12))
    (done,), notes = steps_done(path), []
    spoil_history(entry_of(path, 3))
    assert len(read_run(path).points[0].chains[0].history["step"]) < done
    resume(path, note=notes.append)
    assert "3.h5 is damaged" in notes[0]
    assert "checkpoint 2" in notes[0]
    assert contents(path) == unbroken


@pytest.mark.usefixtures("too_large_to_compact")
def test_links_from_before_a_damaged_entry_come_with_a_note(path):
    run_alone(job(path), stop=StopAtLook(12))
    assert not read_links(path).notes
    entry_of(path, 3).write_bytes(b"")
    (note,) = read_links(path).notes
    assert "falls back to checkpoint 2" in note


@pytest.mark.parametrize("finished", [True, False])
def test_damage_without_a_fallback_is_refused_with_its_cause(path, finished):
    run_alone(job(path, checkpoint_every=60), stop=None if finished else StopAtLook(8))
    spoil_history(path)
    if not finished:
        previous_of(path).write_bytes(b"")
    before = folder_bytes(path.parent)
    for use in (lambda: read_run(path), lambda: run_alone(job(path, steps=9))):
        with pytest.raises(InputError, match="checksum of /points/0/history is wrong"):
            use()
    assert folder_bytes(path.parent) == before


@pytest.mark.parametrize("stride", [131, pytest.param(3, marks=pytest.mark.slow)])
def test_no_flipped_byte_changes_a_run_unnoticed(path, stride):
    def everything():
        index, tables = recover(path, lambda key: True)
        run = index.description
        rows = {key: (rows.dtype, rows.tobytes()) for key, rows in tables.items()}
        return index.header, run, run.start_links.tobytes(), rows

    np.save(path.with_name("start.npy"), cold_links(TINY.lattice))
    run_alone(job(path, steps=2, start=str(path.with_name("start.npy"))))
    data, sound, causes = path.read_bytes(), everything(), []
    for place in range(0, len(data), stride):
        path.write_bytes(data[:place] + bytes([data[place] ^ 0x10]) + data[place + 1 :])
        try:
            assert everything() == sound, place
        except InputError as error:
            causes.append(str(error))
    assert len(causes) > len(data) / stride / 3
    assert all("is damaged" in cause for cause in causes)


@pytest.mark.usefixtures("too_large_to_compact")
def test_the_journal_of_another_run_is_never_mixed_in(path, unbroken):
    run_alone(job(path, seed=8), stop=StopAtLook(8))
    other = path.parent.with_name("other.h5")
    run_alone(job(other), stop=StopAtLook(1))
    shutil.copy(other, path)
    assert steps_done(path) == [0]
    resume(path)
    assert contents(path) == unbroken


def test_a_deleted_run_starts_afresh_beside_its_old_journal(path, unbroken):
    stop_midway(path, seed=8)
    path.unlink()
    run_alone(job(path, resume=False))
    assert contents(path) == unbroken


@pytest.mark.parametrize("limit", [500, 6000, 40_000])
def test_a_write_cut_short_leaves_the_last_checkpoint(path, unbroken, limit):
    stop_midway(path)
    before, usual = steps_done(path), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, usual[1]))
    try:
        with pytest.raises(SharedError, match=r"File too large\. The last checkpoint is intact"):
            resume(path, steps=500, checkpoint_every=60)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert steps_done(path) == before
    assert not list(journal_of(path).glob(".*"))
    resume(path, steps=6)
    assert contents(path) == unbroken


def test_a_disk_that_is_full_at_the_sync_leaves_the_last_checkpoint(path, unbroken, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    stop_midway(path)
    before = folder_bytes(path.parent)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(SharedError, match="No space left"):
            resume(path)
    assert folder_bytes(path.parent) == before
    resume(path)
    assert contents(path) == unbroken


def test_a_file_system_without_hard_links_serves(path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EPERM, os.strerror(errno.EPERM))

    monkeypatch.setattr(os, "link", refuse)
    stop_midway(path)
    sound = contents(path)
    path.write_bytes(b"")
    assert contents(path) == sound
