import threading

import pytest

from oga_ray.store.folder import Folder
from oga_ray.store.writer import Writer


def test_the_caller_goes_on_while_a_write_waits(tmp_path):
    disk = threading.Event()
    stored = []
    with Writer(Folder(tmp_path)) as writer:
        writer.submit(lambda: disk.wait(60) and "first", stored.append)
        writer.submit(lambda: "second", stored.append)
        writer.collect()
        assert not stored
        disk.set()
    assert stored == ["first", "second"]


def test_an_interrupt_loses_no_waiting_run(tmp_path):
    disk = threading.Event()
    written = []
    with pytest.raises(KeyboardInterrupt), Writer(Folder(tmp_path)) as writer:
        writer.submit(lambda: disk.wait(60), print)
        writer.submit(lambda: written.append("run"), print)
        threading.Timer(0.05, disk.set).start()
        raise KeyboardInterrupt
    assert written == ["run"]


def test_a_failed_write_reaches_the_caller(tmp_path):
    with pytest.raises(IsADirectoryError), Writer(Folder(tmp_path)) as writer:
        writer.submit(lambda: tmp_path.write_text("run"), print)
