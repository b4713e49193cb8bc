"""Real apt, pip and uv through `srds up --origin`, in front of origins on loopback."""

import contextlib
import gzip
import hashlib
import io
import os
import subprocess
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor
from email.utils import formatdate

import pytest

from srds import Network
from support.commands import invoke, run
from support.installs import TODAY
from support.origin import Origin
from support.service import http, up
from support.site import Site

slow = pytest.mark.slow
pytestmark = pytest.mark.xdist_group("origins")
HOUR = "max-age=3600"


@pytest.mark.parametrize(
    ("options", "hint"),
    [
        ((), "nothing to serve"),
        (("--origin=http://127.0.0.1/a",), "NAME=URL"),
        (("--origin=a/b=http://127.0.0.1",), "NAME=URL"),
        (("--origin=a=ftp://127.0.0.1",), "http:// or https://"),
        (("--origin=a=http://127.0.0.1:x",), "http:// or https://"),
        (("--origin=a=http://me:secret@127.0.0.1",), "--origin-credentials"),
        (("--origin=a=http://127.0.0.1",) * 2, "two origins"),
        (("--origin=a=http://127.0.0.1",), "--cache 20GB"),
        (("--origin=a=http://127.0.0.1", "--origin-disk=half"), "not a size"),
        (("--origin=a=http://127.0.0.1", "-M1GB", "--origin-credentials=logins"), "line 2"),
    ],
)
def test_a_bad_origin_is_refused(tmp_path, monkeypatch, options, hint):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "logins").write_text("# The name is missing.\nme:secret\n")
    output = invoke("up", "--state=state", *options, status=2).output
    assert hint in output and "secret" not in output


@pytest.fixture(scope="module")
def net(tmp_path_factory):
    folder = tmp_path_factory.mktemp("origins")
    (folder / "logins").write_text("debian = me:secret\n")
    with contextlib.ExitStack() as stack:
        stack.enter_context(pytest.MonkeyPatch.context()).setenv("no_proxy", "127.0.0.1")
        names = "debian", "pypi", "wheels"
        origins = {name: stack.enter_context(contextlib.closing(Origin())) for name in names}
        options = [f"--origin={name}={origin.url}" for name, origin in origins.items()]
        options += ["-H2", "-r1", "--cache=20MB", f"--origin-credentials={folder / 'logins'}"]
        service = stack.enter_context(up(None, folder / "state", *options))
        service.origins = origins
        yield service


def publish_packages(origin, work, version):
    """A flat repository and one with `dists/`. All of it claims to be fresh for an hour."""
    (work / "demo/DEBIAN").mkdir(parents=True)
    fields = f"Package: demo\nVersion: {version}\nArchitecture: all\nDescription: A test\n"
    (work / "demo/DEBIAN/control").write_text(fields + "Maintainer: Nobody <a@localhost>\n")
    run("dpkg-deb", "--build", work / "demo", work)
    (package,) = work.glob("*.deb")
    index = gzip.compress(run("dpkg-scanpackages", ".", cwd=work).encode())
    release = "Suite: stable\nComponents: main\nArchitectures: all\n"
    release += f"Date: {formatdate(usegmt=True)}\nSHA256:\n"
    plain = gzip.decompress(index)
    for top, lists, below in (("flat", "flat", ""), ("", "dists/stable", "main/binary-all/")):
        sums = "".join(
            f" {hashlib.sha256(data).hexdigest()} {len(data)} {below}{name}\n"
            for name, data in (("Packages", plain), ("Packages.gz", index))
        )
        origin.put(os.path.join("/", top, package.name), package.read_bytes(), Cache_Control=HOUR)
        origin.put(f"/{lists}/{below}Packages.gz", index, Cache_Control=HOUR)
        origin.put(f"/{lists}/Release", (release + sums).encode(), Cache_Control=HOUR)
    return package


def apt_download(root, source):
    for folder in ("etc/apt/apt.conf.d", "var/lib/apt/lists/partial", "var/cache/apt"):
        (root / folder).mkdir(parents=True, exist_ok=True)
    (root / "etc/apt/sources.list").write_text(f"deb [trusted=yes arch=all] {source}\n")
    (root / "apt.conf").write_text(
        f'Dir "{root}"; Dir::State::status "/dev/null"; APT::Sandbox::User "root";\n'
        'Acquire::http::Proxy "DIRECT"; Acquire::Retries "0";\n'
    )
    environment = os.environ | {"APT_CONFIG": str(root / "apt.conf")}
    for command in (("update", "--error-on=any"), ("download", "demo")):
        run("apt-get", *command, env=environment, cwd=root, stderr=subprocess.STDOUT)


@slow
@pytest.mark.parametrize("source", ["/flat ./", " stable main"])
def test_apt_follows_a_repository_that_is_republished(net, tmp_path, source):
    origin = net.origins["debian"]
    for version in (f"1.{len(source)}~rc+1", f"2.{len(source)}"):
        package = publish_packages(origin, tmp_path / version, version)
        for user in ("user-1", "user-2"):
            apt_download(tmp_path / user, f"{net.urls[user]}/files/debian{source}")
            assert (tmp_path / user / package.name).read_bytes() == package.read_bytes()
        assert sum(asked.path.endswith(package.name) for asked in origin.asked) == 1
    assert {asked.headers["Authorization"] for asked in origin.asked} == {"Basic bWU6c2VjcmV0"}


def publish_wheel(net, project, version):
    """As PyPI does: the index answers by Accept, and links to another host."""
    info, data = f"{project}-{version}.dist-info", io.BytesIO()
    metadata = f"Metadata-Version: 2.1\nName: {project}\nVersion: {version}\n"
    members = {
        f"{project}.py": f"VERSION = {version}\n",
        f"{info}/METADATA": metadata,
        f"{info}/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n",
        f"{info}/RECORD": "",
    }
    with zipfile.ZipFile(data, "w") as wheel:
        for member, text in members.items():
            wheel.writestr(zipfile.ZipInfo(member), text)  # With no date, so always the same.
    files, name = net.origins["wheels"], f"{project}-{version}-py3-none-any.whl"
    body = files.put(f"/packages/{name}", data.getvalue(), Cache_Control=HOUR)
    files.put(f"/packages/{name}.metadata", metadata.encode(), Cache_Control=HOUR)
    link = f"{files.url}/packages/{name}#sha256={hashlib.sha256(body).hexdigest()}"
    page = f'<!doctype html><a href="{link}" data-core-metadata="true">{name}</a>'.encode()

    def answer(one):
        if "json" in one.headers["Accept"]:
            one.reply(200, b"{}", {"Content-Type": "application/vnd.pypi.simple.v1+json"})
        else:
            one.serve(page, {"Content-Type": "text/html", "Cache-Control": "max-age=600"})

    net.origins["pypi"].files[f"/simple/{project}/"] = answer
    return f"/packages/{name}"


@slow
@pytest.mark.parametrize("client", ["pip", "uv"])
def test_pip_and_uv_download_nothing_directly(net, tmp_path, client):
    project = f"for{client}"
    command = {
        "pip": ("pip", "--isolated", "--disable-pip-version-check", "install", "--no-cache-dir"),
        "uv": ("uv", "pip", "install", "--no-config", f"--cache-dir={tmp_path}/uv", "--refresh"),
    }[client]
    for version, user in ((1, "user-1"), (2, "user-1"), (2, "user-2")):
        path, target = publish_wheel(net, project, version), tmp_path / f"{version}-{user}"
        options = f"--index-url={net.urls[user]}/files/pypi/simple", f"--target={target}"
        environment = os.environ | {"PIP_CONFIG_FILE": os.devnull}
        run(sys.executable, "-m", *command, *options, project, env=environment)
        assert (target / f"{project}.py").read_text() == f"VERSION = {version}\n"
        assert net.origins["wheels"].count(path) == 1
    asked = net.origins["pypi"].asked + net.origins["wheels"].asked
    assert {(one.headers["User-Agent"], one.headers["Authorization"]) for one in asked} == {
        ("srds", None)
    }


@slow
def test_what_an_http_client_sees(net):
    origin = net.origins["wheels"]
    for header in ({"Cache_Control": "no-cache"}, {"Pragma": "no-cache"}):
        old = net.get("user-1", "wheels/a").body
        new = origin.put("/a", repr(header).encode(), Cache_Control=HOUR)
        assert net.get("user-1", "wheels/a").body == old
        assert net.get("user-1", "wheels/a", **header).body == new
    assert net.get("user-2", "wheels/a", Range="bytes=1-2").body == new[1:3]
    assert net.get("user-1", "wheels/a").headers["Cache-Status"] == "srds; hit"
    checked = net.get("user-1", "wheels/a", Cache_Control="no-cache")
    assert checked.headers["Cache-Status"] == "srds; fwd=stale"
    origin.files["/folder"] = lambda one: one.reply(301, headers={"Location": "/folder/"})
    origin.put("/folder/", b'<a href="/a">a</a>', Content_Type="text/html")
    url = f"{net.urls['user-1']}/files/wheels/folder"
    assert run("curl", "-sL", "-w%{url_effective}", url) == f'<a href="../../wheels/a">a</a>{url}/'
    assert net.get("user-1", "wheels/missing").status == 404
    origin.files["/broken"] = lambda one: one.reply(500)
    reply = net.get("user-1", "wheels/broken")
    assert (reply.status, reply.body) == (502, b"the origin 'wheels' answered 500\n")
    assert http(f"{net.urls['server']}/health").status == 200


@slow
def test_an_index_page_that_is_asked_for_before_the_first_catalogue(library, tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with contextlib.closing(Origin()) as origin, ThreadPoolExecutor() as pool:
        page = origin.put("/simple/six/", b"six")
        network, options = Network.from_links({"hub": ["a", "b"]}), [f"--origin=pypi={origin.url}"]
        site = Site(TODAY, tmp_path / "site", library, network, *options, "--cache=20MB")
        with contextlib.closing(site):
            site.start(TODAY, "hub", "a")
            assert http(site.urls["a"] + "/files/").status == 503
            early = pool.submit(site.get, "a", "pypi/simple/six/")
            site.start(TODAY, "server")
            assert early.result().body == page
