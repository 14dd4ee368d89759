"""On a store of our own, in memory, behind Arrow's interface."""

import io
import threading
from collections import Counter
from dataclasses import replace
from types import SimpleNamespace

import pyarrow as pa
import pytest
from pyarrow import fs

import oga_ray as oga
from oga_ray.api.records import Record
from oga_ray.api.solving import complete_run
from oga_ray.cli import main
from oga_ray.service.sweep.grid import plan
from oga_ray.service.sweep.progress import Progress
from oga_ray.store import files, remote
from oga_ray.store.folder import Folder
from tests.support import CPU, flags

URI = "ours://AKIAEXAMPLE:wJalr/K7MDENG%2Bsecret@bucket/sweep?token=hush-hush-hush"
SECRETS = "AKIAEXAMPLE", "wJalr", "K7MDENG", "hush"


class Store(fs.FileSystemHandler):
    """It has no folders, no renaming, and fails as it is told to."""

    def __init__(self):
        self.objects = {}
        self.requests = Counter()
        self.failures = []
        self.gate = threading.Event()
        self.gate.set()

    def _request(self, kind):
        self.requests[kind] += 1
        assert self.gate.wait(60)
        if self.failures:
            raise self.failures.pop()

    def get_type_name(self):
        return "ours"

    def get_file_info(self, paths):
        self._request("HEAD")
        kinds = (any(key.startswith(f"{path}/") for key in self.objects) for path in paths)
        return [
            fs.FileInfo(p, fs.FileType.Directory if k else fs.FileType.NotFound)
            for p, k in zip(paths, kinds)
        ]

    def get_file_info_selector(self, selector):
        self._request("LIST")
        below = [key for key in self.objects if key.startswith(f"{selector.base_dir}/")]
        own = [
            key
            for key in below
            if selector.recursive or key.rpartition("/")[0] == selector.base_dir
        ]
        return [fs.FileInfo(key, fs.FileType.File) for key in own]

    def open_input_file(self, path):
        self._request("GET")
        if path not in self.objects:
            raise FileNotFoundError(path)
        return pa.BufferReader(self.objects[path])

    def open_output_stream(self, path, metadata):
        class Upload(io.BytesIO):
            def close(upload):
                self.objects[path] = upload.getvalue()

        self._request("PUT")
        return pa.PythonFile(Upload(), mode="w")

    def delete_file(self, path):
        self._request("DELETE")
        self.objects.pop(path, None)

    def normalize_path(self, path):
        return path


Store.__abstractmethods__ = frozenset()  # Any other request fails.


@pytest.fixture
def store(monkeypatch):
    store = Store()
    opener = type(
        "FileSystem",
        (),
        {"from_uri": lambda uri: (fs.PyFileSystem(store), uri.split("@")[1].split("?")[0])},
    )
    monkeypatch.setattr(files.fs, "FileSystem", opener)
    monkeypatch.setattr(remote, "PAUSES", (0, 0, 0))
    return store


@pytest.fixture(scope="module")
def finished():
    (task,) = plan([oga.Sweep("sines", 4, dim=1)]).tasks
    return task, Record.of_run(task, complete_run(task.problem, task.settings, CPU))


def test_a_run_takes_four_requests(store, finished):
    task, record = finished
    record.save(Folder(URI), task, 1.0)
    assert store.requests == {"GET": 1, "PUT": 3}


def test_a_resume_lists_once_and_reads_each_file_once(store, finished):
    task, record = finished
    record.save(Folder(URI), task, 1.0)
    store.requests.clear()
    assert main(flags("sweep --problem sines --dim 1 --neurons 4 --out", URI)) == 0
    assert (store.requests["LIST"], store.requests["GET"]) == (1, 3)


def test_the_files_of_two_drivers_may_mix_if_their_network_is_the_same(store, finished):
    task, record = finished
    record.save(folder := Folder(URI), task, 1.0)
    again = Record.of_run(task, complete_run(task.problem, task.settings, CPU))
    assert again.files["steps"] != record.files["steps"]
    folder.write(f"steps/{task.run_id}.parquet", again.files["steps"])
    assert list(folder.finished([task.run_id], pytest.fail)) == [task.run_id]
    other = Record.of_run(task, complete_run(task.problem, replace(task.settings, seed=1), CPU))
    folder.write(f"steps/{task.run_id}.parquet", other.files["steps"])
    assert not folder.finished([task.run_id], (damages := []).append) and len(damages) == 1


@pytest.mark.parametrize(
    "failure", [pa.ArrowCapacityError("429 Too Many Requests"), OSError("503 SlowDown")]
)
def test_a_throttled_request_is_tried_again(store, finished, failure):
    task, record = finished
    store.failures = [failure] * 3
    record.save(folder := Folder(URI), task, 1.0)
    assert list(folder.finished([task.run_id], pytest.fail)) == [task.run_id]
    store.failures = [failure] * 4
    with pytest.raises(OSError, match=r"429|503"):
        folder.write("note", b"")


def test_a_denied_request_is_not(store):
    store.failures = [OSError("AWS Error ACCESS_DENIED")] * 2
    with pytest.raises(
        oga.InputError, match="cannot write to ours://bucket/sweep: AWS Error ACCESS_DENIED"
    ):
        Folder(URI).check_writable()
    assert store.requests == {"PUT": 1}


def test_no_secret_reaches_a_message_or_a_file(store, capsys, tmp_path):
    assert main(flags("solve --problem sines --dim 1 --neurons 4 --out", URI)) == 0
    assert main(["status", URI]) == main(["report", URI]) == 0
    assert main(["evaluate", URI, "--grid", "3", "--out", str(tmp_path / "u.csv")]) == 0
    assert "bucket/sweep/report/index.html" in store.objects
    store.failures = [OSError(f"no route to {URI}")] * 4
    assert main(["status", URI]) == 1
    shown = "".join(capsys.readouterr()).encode() + b"".join(store.objects.values())
    assert (
        b"no route to" in shown and [secret for secret in SECRETS if secret.encode() in shown] == []
    )


def test_nor_does_one_in_a_uri_that_cannot_be_opened():
    with pytest.raises(oga.InputError, match="cannot open ours://bucket/sweep") as caught:
        Folder(URI)
    assert [secret for secret in SECRETS if secret in str(caught.value)] == []


def test_a_store_that_hangs_does_not_hold_up_the_dispatch(store, finished, monkeypatch):
    monkeypatch.setattr("oga_ray.service.sweep.progress.NOTE_SECONDS", 0)
    monkeypatch.setattr("oga_ray.store.status.REMOTE_SECONDS", 0)
    with Progress(Folder(URI), [finished[0]], []) as progress:
        store.gate.clear()
        for _ in range(20):
            progress.update({}, 1)
        assert store.requests["PUT"] <= 2
        store.gate.set()
    assert b'"ended": true' in next(iter(store.objects.values()))


@pytest.mark.parametrize(
    ("given", "opened"),
    [
        ("s3://bucket/a", "s3://bucket/a?allow_delayed_open=true"),
        (
            "s3://bucket/a?smart_defaults=mobile",
            "s3://bucket/a?smart_defaults=mobile&allow_delayed_open=true",
        ),
        ("s3://bucket/a?allow_delayed_open=false", "s3://bucket/a?allow_delayed_open=false"),
        ("gs://bucket/a", "gs://bucket/a"),
    ],
)
def test_arrow_gets_the_whole_uri_and_its_file_system_is_used_as_it_is(monkeypatch, given, opened):
    system = fs.PyFileSystem(Store())
    asked = []
    arrow = SimpleNamespace(from_uri=lambda uri: asked.append(uri) or (system, "bucket/a"))
    monkeypatch.setattr(
        files, "fs", SimpleNamespace(FileSystem=arrow, LocalFileSystem=fs.LocalFileSystem)
    )
    assert (Folder(given)._fs, asked) == (system, [opened])
