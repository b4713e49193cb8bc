"""Real clients against a gateway, which asks for a password."""

import json
import os
import subprocess

import pytest

from support.commands import KIB, MIB, make_library, run, wait_until
from support.packages import (
    PACKAGES,
    apt_for,
    install_demo_wheel,
    make_apt_repositories,
    make_wheels,
)
from support.service import up
from support.video import make_video

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("clients")]
TREE = {"tree/a b.txt": 10, "tree/sub/100%#?.bin": 70 * KIB, "tree/sub/deep/\xe9": 0}


@pytest.fixture(scope="module")
def mirror(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mirror")
    make_library(library := folder / "library", TREE | {"image.iso": 6 * MIB, "changing": 5000})
    make_apt_repositories(library, folder)
    make_wheels(library)
    make_video(library / "film.mp4", seconds=4)
    (folder / "password").write_text("secret")
    options = "-H", 3, "-M", "33%", "--http-password-file", folder / "password"
    with up(library, folder / "state", *options) as net, pytest.MonkeyPatch.context() as patch:
        patch.setenv("no_proxy", "127.0.0.1")
        patch.setenv("HOME", str(folder))
        (folder / ".netrc").touch(0o600)
        (folder / ".netrc").write_text("machine 127.0.0.1 login srds password secret\n")
        net.library, net.files = library, net.urls["user-1"] + "/files"
        yield net


def tree(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != "index.html")
    return {path.relative_to(folder): path.read_bytes() for path in files}


@pytest.mark.parametrize("source", ["flat ./", "debian stable main"])
def test_apt(mirror, tmp_path, source):
    apt = apt_for(tmp_path, f"{mirror.files}/{source}")
    login = f"machine {mirror.urls['user-1']} login srds password secret\n"
    (tmp_path / "etc/apt/auth.conf").write_text(login)
    assert "HTTP/1.1 200" in apt("update")
    again = apt("update")
    assert "HTTP/1.1 304" in again and "HTTP/1.1 200" not in again
    apt("download", *PACKAGES)
    stored = mirror.library / ("flat" if "flat" in source else "debian/pool")
    assert tree(tmp_path / "debs") == {n: d for n, d in tree(stored).items() if n.suffix == ".deb"}


@pytest.mark.parametrize(
    "way", ["--index-url {}/simple/", "--index-url {}/indexed", "--no-index --find-links {}/wheels"]
)
def test_pip(mirror, tmp_path, way):
    install_demo_wheel(tmp_path, *way.format(mirror.files).split())


@pytest.mark.parametrize("folder", ["", "tree/"])
def test_wget_copies_a_folder(mirror, tmp_path, folder):
    run("wget", "-r", "-np", "-nH", "-l", "inf", f"{mirror.files}/{folder}", cwd=tmp_path)
    linked = {n: data for n, data in tree(mirror.library / folder).items() if n.name != "unlinked"}
    assert tree(tmp_path / "files" / folder) == linked


@pytest.mark.parametrize("client", ["rclone", "lftp"])
@pytest.mark.parametrize("entrance", ["", "/", "/index.html"])
def test_rclone_and_lftp_copy_the_library(mirror, tmp_path, client, entrance):
    url = mirror.files.replace("//", "//srds:secret@") + entrance
    if client == "rclone":
        run("rclone", "copy", f":http,url='{url}':", tmp_path)
    else:
        run("lftp", "--norc", "-c", f"mirror '{url}' {tmp_path}/.")
    assert tree(tmp_path) == tree(mirror.library)
    assert (tmp_path / "indexed/demo-pkg/index.html").exists()


def test_wget_and_curl_fetch_again_only_what_has_changed(mirror, tmp_path):
    url, copy, source = (
        f"{mirror.files}/changing",
        tmp_path / "changing",
        mirror.library / "changing",
    )

    def curl():
        return run("curl", "-n", "-z", copy, "-o", os.devnull, "-w", "%{http_code}", url)

    def wget():
        return run("wget", "-N", "-S", url, cwd=tmp_path, stderr=subprocess.STDOUT)

    assert "HTTP/1.1 200" in wget()
    assert "HTTP/1.1 304" in wget() and curl() == "304"
    # The same size and an older date, as when a backup is put back.
    (draft := tmp_path / "draft").write_bytes(source.read_bytes()[::-1])
    os.utime(draft, (1e9, 1e9))
    draft.replace(source)
    wait_until(lambda: curl() == "200", period_s=0.2)
    wget()
    assert copy.read_bytes() == source.read_bytes()


def test_aria2_fetches_parts_side_by_side(mirror, tmp_path):
    log = run(
        "aria2c",
        "--no-conf",
        "-x4",
        "-s4",
        "-k1M",
        "--max-download-limit=8M",
        "--log=-",
        f"{mirror.files}/image.iso",
        cwd=tmp_path,
    )
    assert "HTTP/1.1 206" in log
    assert (tmp_path / "image.iso").read_bytes() == (mirror.library / "image.iso").read_bytes()


def test_curl_resumes(mirror, tmp_path):
    whole = (mirror.library / "image.iso").read_bytes()
    (tmp_path / "image.iso").write_bytes(whole[: MIB + 1])
    run("curl", "-nf", "-C", "-", "-O", f"{mirror.files}/image.iso", cwd=tmp_path)
    assert (tmp_path / "image.iso").read_bytes() == whole


def test_ffprobe_finds_the_index_at_a_films_end(mirror):
    def probe(source):
        return json.loads(run("ffprobe", "-of", "json", "-show_streams", "-count_frames", source))

    found = probe(mirror.files.replace("//", "//srds:secret@") + "/film.mp4")
    assert found == probe(mirror.library / "film.mp4")
    assert found["streams"][0]["nb_read_frames"] == "100"
