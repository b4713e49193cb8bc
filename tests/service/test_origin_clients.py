"""Real package managers install at two sites, before and after their origins republish."""

import contextlib
import gzip
import json
import time

import pytest

from support.installers import apt, dnf, micromamba, pacman, pip, uv
from support.origin import Origin
from support.repositories import (
    Package,
    apt_repository,
    conda_channel,
    dnf_repository,
    pacman_repository,
    python_metadata,
    sdist,
    sha256,
    wheel,
)
from support.service import up

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("origin-clients")]
# A change at an origin ends the guessed lifetimes of all its files, so tests that depend on those
# share no origin.
ORIGINS = "debian", "flat", "s3", "fedora", "arch", "conda", "pypi", "wheels", "pages"
SITES = "user-1", "user-2"
DAY_S = 86_400
JSON_PAGE = "application/vnd.pypi.simple.v1+json"
VERSIONS = {"plain": "1.0", "local": "1.0+site", "epoch": "1!1.0"}
SDISTS = [Package(name, version, "from source") for name, version in VERSIONS.items()]


@pytest.fixture(scope="module")
def net(tmp_path_factory):
    folder = tmp_path_factory.mktemp("origin-clients")
    (sources := folder / "library/sources").mkdir(parents=True)
    for name, data in map(sdist, SDISTS):
        (sources / name).write_bytes(data)
    with contextlib.ExitStack() as stack:
        stack.enter_context(pytest.MonkeyPatch.context()).setenv("no_proxy", "127.0.0.1")
        origins = {name: stack.enter_context(contextlib.closing(Origin())) for name in ORIGINS}
        options = [f"--origin={name}={origin.url}" for name, origin in origins.items()]
        options += ["-H2", "-r1", "--cache=20MB"]
        service = stack.enter_context(up(folder / "library", folder / "state", *options))
        service.origins = origins
        yield service


@pytest.fixture
def install(net, tmp_path):
    """Installs on a host at each site, and checks the files. In `source`, `{}` stands for the
    gateway's `/files`. A `newcomer` goes first: it has no cache, so it sends no conditions."""

    def at_each_site(client, source, *packages, newcomer=False):
        hosts = ({"newcomer": SITES[0]} if newcomer else {}) | {site: site for site in SITES}
        output = ""
        for host, site in hosts.items():
            root, files = tmp_path / host, f"{net.urls[site]}/files"
            output += client(root, source.format(files), *(one.name for one in packages))
            for package in packages:
                assert (root / package.path).read_text() == package.text, output
        asked = [one for origin in net.origins.values() for one in origin.asked]
        assert not [one.path for one in asked if one.headers["User-Agent"] != "srds"], "bypassed"
        return output

    yield at_each_site
    for origin in net.origins.values():
        origin.asked.clear()


def date_of(edition, quiet_days):
    """The first edition is old, and the second is from a minute ago."""
    return time.time() - (quiet_days * DAY_S if edition == 1 else 60)


def publish(origin, files, modified_s):
    """These replace all that the origin had."""
    origin.files.clear()
    origin.asked.clear()
    for path, body in files.items():
        origin.put_dated(f"/{path}", body, modified_s)


def downloads(origin, suffix):
    """How often the origin was asked for such a file with no condition."""
    asked = (one for one in origin.asked if one.path.endswith(suffix))
    return sum(not (a.headers["If-Modified-Since"] or a.headers["If-None-Match"]) for a in asked)


def updated_and_rebuilt(edition):
    """One package gets a new version. The other gets new content under the same file name."""
    return (
        Package("updated", f"{edition}.0~rc+1", f"version {edition}"),
        Package("rebuilt++", "1.0~rc+1", f"build {edition}"),
    )


@pytest.mark.parametrize(
    ("name", "suite", "missing_status"),
    [("debian", "stable main", 404), ("flat", "./", 404), ("s3", "stable main", 403)],
)
def test_apt(net, install, tmp_path, name, suite, missing_status):
    origin = net.origins[name]
    origin.missing_status = missing_status
    for edition in (1, 2):
        packages, date_s = updated_and_rebuilt(edition), date_of(edition, quiet_days=30)
        files = apt_repository(tmp_path / str(edition), packages, date_s, flat=name == "flat")
        publish(origin, files, date_s)
        install(apt, f"{{}}/{name} {suite}", *packages, newcomer=edition == 2)
        assert downloads(origin, f"updated_{packages[0].version}_all.deb") == 1


def test_dnf(net, install, tmp_path):
    origin = net.origins["fedora"]
    for edition in (1, 2):
        packages = updated_and_rebuilt(edition)
        files = dnf_repository(tmp_path / str(edition), packages)
        publish(origin, files, date_of(edition, quiet_days=30))
        install(dnf, "{}/fedora", *packages, newcomer=edition == 2)
        assert downloads(origin, f"updated-{packages[0].version}-1.noarch.rpm") == 1


def test_pacman_after_a_quiet_repository_drops_its_old_package(net, install, tmp_path):
    origin = net.origins["arch"]
    for edition in (1, 2):
        package = Package("demo++", f"1:{edition}.0", f"version {edition}")
        files = pacman_repository(tmp_path / str(edition), package)
        publish(origin, files, date_of(edition, quiet_days=10))
        install(pacman, "{}/arch", package, newcomer=edition == 2)
        assert downloads(origin, ".pkg.tar.gz") == 1


def test_micromamba_with_an_index_that_is_always_sent_as_gzip(net, install):
    origin = net.origins["conda"]
    for edition in (1, 2):
        package = Package("demo", f"{edition}.0", f"version {edition}")
        files, date_s = conda_channel(package), date_of(edition, quiet_days=10)
        index = gzip.compress(files.pop("noarch/repodata.json"))
        publish(origin, files, date_s)
        labels = {"Content-Type": "application/json", "Content-Encoding": "gzip"}
        origin.put_dated("/noarch/repodata.json", index, date_s, labels)
        install(micromamba, "{}/conda", package, newcomer=edition == 2)
        assert downloads(origin, ".tar.bz2") == 1


def put_wheel(origin, package):
    """Returns its name in the origin's folder `/packages/`, and its hash."""
    name, data = wheel(package)
    forever = {"Cache_Control": "max-age=365000000, immutable"}
    origin.put(f"/packages/{name}", data, **forever)
    origin.put(f"/packages/{name}.metadata", python_metadata(package).encode(), **forever)
    return name, sha256(data)


def publish_like_pypi(net, project, latest):
    """The index answers by Accept, and links to another origin. Version N is from the year 2000+N,
    which only the JSON form tells. Returns the packages."""
    packages = [Package(project, str(n), f"version {n}") for n in range(1, latest + 1)]
    files, html = [], "<!doctype html>"
    for year, package in enumerate(packages, 2001):
        name, digest = put_wheel(net.origins["wheels"], package)
        url = f"{net.origins['wheels'].url}/packages/{name}"
        html += f'<a href="{url}#sha256={digest}" data-core-metadata="true">{name}</a>'
        file = {"filename": name, "url": url, "hashes": {"sha256": digest}, "core-metadata": True}
        files.append(file | {"upload-time": f"{year}-01-01T00:00:00Z"})
    document = json.dumps({"meta": {"api-version": "1.1"}, "name": project, "files": files})

    def answer(one):
        wants_json = JSON_PAGE in one.headers["Accept"]
        kind, page = (JSON_PAGE, document) if wants_json else ("text/html", html)
        headers = {"Content-Type": kind, "Vary": "Accept", "Cache-Control": "max-age=600"}
        one.serve(page.encode(), headers)

    net.origins["pypi"].files[f"/simple/{project}/"] = answer
    return packages


@pytest.mark.parametrize("client", [pip, uv])
def test_an_index_like_pypi(net, install, client):
    project = f"for{client.__name__}"
    for edition in (1, 2):
        package = publish_like_pypi(net, project, edition)[-1]
        install(client, "--index-url={}/pypi/simple", package)
        assert downloads(net.origins["wheels"], wheel(package)[0]) == 1


def test_uv_gets_upload_times_though_a_browser_came_first(net, install):
    for edition in (1, 2):
        packages = publish_like_pypi(net, "dated", edition + 1)
        for site in SITES:
            page = net.get(site, "pypi/simple/dated/", Accept="text/html", Cache_Control="no-cache")
            assert page.body.count(b'href="../../../wheels/packages/dated-') == len(packages)
        options = f"--index-url={{}}/pypi/simple --exclude-newer={2000 + edition}-06-01"
        install(uv, options, packages[-2])


@pytest.mark.parametrize("client", [pip, uv])
@pytest.mark.parametrize("holder", ["pages", "wheels"])
def test_an_index_page_with_a_base(net, install, client, holder):
    pages, files = net.origins["pages"], net.origins[holder]
    project = f"{holder}for{client.__name__}"
    base = "/packages/" if files is pages else f"{files.url}/packages/"
    for edition in (1, 2):
        package = Package(project, str(edition), f"version {edition}")
        name, digest = put_wheel(files, package)
        page = f'<!doctype html><head><base href="{base}"></head>'
        page += f'<a href="{name}#sha256={digest}">{name}</a>'
        date_s, kind = date_of(edition, quiet_days=10), {"Content-Type": "text/html"}
        pages.put_dated(f"/simple/{project}/", page.encode(), date_s, kind)
        install(client, "--index-url={}/pages/simple", package)
        assert downloads(files, name) == 1


@pytest.mark.parametrize("client", [pip, uv])
def test_a_page_of_links_from_the_root(net, install, client):
    pages, project = net.origins["pages"], f"linked{client.__name__}"
    for edition in (1, 2):
        package = Package(project, f"{edition}+cpu", f"version {edition}")
        name, _ = put_wheel(pages, package)
        page = f'<!doctype html><a href="/packages/{name.replace("+", "%2B")}">{name}</a>'
        date_s, kind = date_of(edition, quiet_days=10), {"Content-Type": "text/html"}
        pages.put_dated(f"/links/{project}.html", page.encode(), date_s, kind)
        install(client, f"--no-index --find-links={{}}/pages/links/{project}.html", package)
        assert downloads(pages, name) == 1


@pytest.mark.parametrize("package", SDISTS, ids=list(VERSIONS))
def test_pip_builds_an_sdist_of_the_library_folder_with_no_warning(install, package):
    """pip misreads a Content-Disposition that has `filename*=`."""
    assert "WARNING" not in install(pip, "--no-index --find-links={}/sources/", package)
