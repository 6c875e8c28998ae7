import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from bench import sets
from bench.download import download


@pytest.fixture
def server(set_file, monkeypatch):
    """Serves a set on 127.0.0.1, whole or spoilt as the first part of the path says."""
    body, asked = set_file.read_bytes(), []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            mode = self.path.split("/")[1]
            self.send_response(404 if mode == "missing" else 200)
            if mode in ("whole", "cut"):
                self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write({"whole": body, "page": b"<html>Sign in</html>", "missing": b""}.get(mode, body[:9000]))

        def log_message(self, *_):
            pass

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as httpd:
        threading.Thread(target=httpd.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{httpd.server_port}", asked
        httpd.shutdown()


def test_a_standard_set_is_downloaded_once(server, set_file, data_folder, monkeypatch):
    monkeypatch.setattr(sets, "STANDARD_URL", f"{server[0]}/whole")
    assert sets.fetch("sift") == sets.fetch("sift-128") == data_folder / "sift-128-euclidean.hdf5"
    assert [path.read_bytes() for path in data_folder.iterdir()] == [set_file.read_bytes()]
    assert server[1] == ["/whole/sift-128-euclidean.hdf5"]


@pytest.mark.parametrize("mode", ["cut", "cut-without-length", "page", "missing"])
def test_a_broken_download_leaves_nothing(server, data_folder, monkeypatch, mode):
    monkeypatch.setattr(sets, "STANDARD_URL", f"{server[0]}/{mode}")
    with pytest.raises(OSError, match=f"could not download .*/{mode}/sift-128-euclidean.hdf5"):
        sets.fetch("sift")
    assert list(data_folder.iterdir()) == []


def test_a_broken_download_keeps_the_old_file(server, tmp_path):
    (path := tmp_path / "kept").write_text("old")
    with pytest.raises(OSError, match="ended after 9,000 of"):
        download(f"{server[0]}/cut/x", path)
    assert path.read_text() == "old"


def test_names():
    assert sets.full_name("gcide-dot") == "gcide-256-dot"
    assert sets.full_name("gcide-angular") == "gcide-256-angular"
    assert sets.full_name("gcide-lookup") == "gcide-lookup-256-angular"
    assert sets.full_name("mnist") == "mnist-784-euclidean"
    assert [sets.full_name(name) for name in ("mpnet", "mpnet-hamming")] == ["mpnet-768-angular", "mpnet-768-hamming"]
    assert all(sets.full_name(name) == name for name in sets.NAMES)
    with pytest.raises(ValueError, match="could be gcide-256-angular or gcide-256-dot"):
        sets.full_name("gcide")
    with pytest.raises(ValueError, match="neither a file nor a known set"):
        sets.full_name("typo.hdf5")
