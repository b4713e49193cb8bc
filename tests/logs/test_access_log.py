import bz2
import gzip
import json
import lzma

import pytest
from click.testing import CliRunner

from srds.cli.main import srds
from srds.common.model.errors import InputError
from srds.common.model.settings import Ranking
from srds.logs.access_log import read_logs, tied_logs
from srds.logs.clients import ClientMap, users_of
from srds.logs.popularity_file import read_popularity
from srds.scenarios.given_ranking import GivenRanking, ranking_before

NOON = 1399377600  # 2014-05-06 12:00:00 UTC
EXPECTED = [(NOON, "10.0.0.1", "pub/a b.deb", 1500), (NOON + 61, "::1", "pub/é.iso", 2_000_000)]
COMMON = (
    '10.0.0.1 - - [06/May/2014:12:00:00 +0000] "GET /pub/./a%20b.deb HTTP/1.1" 200 1500\n'
    '::1 - bob [06/May/2014:14:01:01 +0200] "GET /pub/\\xC3\\xA9.iso HTTP/2.0" 206 2000000\n'
)
CSV = (
    "time,client,file,bytes\n"
    "2014-05-06 12:00:00,10.0.0.1,pub/a b.deb,1500\n"
    "2014-05-06T14:01:01+02:00,::1,pub/é.iso,2000000\n"
)


def before_the_time(template):
    """COMMON, with something else around each client."""
    lines = (line.partition(" ")[::2] for line in COMMON.splitlines())
    return "".join(
        f"{template.format(c)} {rest[rest.index('[') :]}\n" for c, rest in lines
    ).encode()


def json_lines(make):
    asked = [(NOON, "10.0.0.1", "/pub/a%20b.deb", 1500), (NOON + 61, "::1", "/pub/é.iso", 2000000)]
    return "".join(json.dumps(make(*row)) + "\n" for row in asked).encode()


SPELLINGS = {
    "lancache": before_the_time("[steam] {} / - - -"),
    "lancache behind a proxy": before_the_time("[steam] 172.17.0.1 / {}, 172.16.0.2 - -"),
    "quoted list": before_the_time('"{}, 172.16.0.1" - -'),
    "three dashes": before_the_time("{} - - -"),
    "forwarded-for list": before_the_time("{}, 172.16.0.1, 172.16.0.2 - -"),
    "a login with a space": before_the_time("{} - Ann Lee"),
    "syslog": before_the_time("May  6 12:00:00 10.9.9.9 nginx[7]: {} - -"),
    "compose": before_the_time("web-1  | {} - -"),
    "forwarded-for last": "".join(
        f'172.16.0.1 {rest} "-" "curl" "{client}, 172.16.0.2"\n'
        for client, rest in (line.split(" ", 1) for line in COMMON.splitlines())
    ).encode(),
    "nginx json": json_lines(
        lambda time, client, address, sent: {
            "msec": f"{time}.000",
            "remote_addr": client,
            "http_x_forwarded_for": "",
            "request": f"GET {address} HTTP/1.1",
            "status": "200",
            "bytes_sent": sent + 240,
            "body_bytes_sent": str(sent),
        }
    ),
    "caddy": json_lines(
        lambda time, client, address, sent: {
            "ts": float(time),
            "request": {"client_ip": client, "method": "GET", "host": "h", "uri": address},
            "size": sent,
            "status": 200,
            "resp_headers": {"Date": ["Tue, 06 May 2014 12:00:00 GMT"]},
        }
    ),
    "iis, restarted with other fields": (
        "#Software: Microsoft Internet Information Services 10.0\r\n"
        "#Fields: date time s-ip cs-method cs-uri-stem cs-uri-query c-ip sc-status sc-bytes\r\n"
        "2014-05-06 12:00:00 10.9.9.9 GET /pub/a%20b.deb - 10.0.0.1 200 1500\r\n"
        "#Fields: date time c-ip cs-uri-stem sc-bytes\r\n"
        "2014-05-06 12:01:01 ::1 /pub/é.iso 2000000\r\n"
    ).encode(),
    "cloudfront": b"#Version: 1.0\n#Fields: date time x-edge-location sc-bytes c-ip cs-method "
    b"cs(Host) cs-uri-stem sc-status x-forwarded-for\n"
    b"2014-05-06\t12:00:00\tLAX1\t1500\t10.0.0.1\tGET\td1.example\t/pub/a%20b.deb\t200\t-\n"
    b"2014-05-06\t12:01:01\tLAX1\t2000000\t::1\tGET\td1.example\t/pub/%C3%A9.iso\t200\t-\n",
    "common": COMMON.encode(),
    "combined": COMMON.replace("\n", ' "-" "Caf\xe9 \\"x\\" [y]"\n').encode("latin-1"),
    "virtual hosts": "".join(f"site:80 {line}\n" for line in COMMON.splitlines()).encode(),
    "backwards": "\r\n".join(reversed(COMMON.splitlines())).encode(),
    "after a hole": bytes(300_000) + COMMON.encode(),
    "squid": b"1399377600.250    250 10.0.0.1 TCP_MISS/200 1500 GET http://pub/a%20b.deb - D/h -\n"
    b"1399377661.000 0 ::1 TCP_HIT/206 2000000 GET http://pub/%C3%A9.iso - NONE/- a/b\n",
    "nexus": COMMON.replace("200 1500", '200 - 1500 12 "Maven" [qtp1-7]')
    .replace("206 2000000", '206 0 2000000 840 "curl" [qtp1-8]')
    .encode(),
    "an empty body, then a time": (
        COMMON + '::1 - - [06/May/2014:12:00:00 +0000] "GET /e HTTP/1.1" 200 0 12 "-"\n'
    ).encode(),
    "csv": CSV.encode(),
    "an empty status": CSV.replace("\n", ",\n").replace("bytes,", "bytes,status").encode(),
    "an empty column beside its spare": CSV.replace("client", "client,ip")
    .replace(":00,", ":00,,")
    .encode(),
    "no heading, and empty columns": CSV.partition("\n")[2].replace(",", ",,").encode(),
    "gzip, twice": gzip.compress(CSV[:40].encode()) + gzip.compress(CSV[40:].encode()),
    "bzip2": bz2.compress(CSV.encode()),
    "xz": lzma.compress(CSV.encode()),
    "utf-16": CSV.replace(",", "\t").encode("utf-16"),
    "no heading": CSV.partition("\n")[2].encode("utf-8-sig"),
    "spreadsheet": 'Downloads;;;\r\n Bytes ;File;Client;Time\r\n1.500;"pub/a b.deb";10.0.0.1;'
    "06.05.2014 12:00\r\n;;;\r\n2 000 000;pub/é.iso;::1;May 6, 2014 12:01:01 PM\r\n".encode(),
}


@pytest.fixture
def saved(tmp_path):
    def save(data, name="log"):
        (tmp_path / name).write_bytes(data if isinstance(data, bytes) else data.encode())
        return tmp_path / name

    return save


def rows(log):
    columns = zip(log.times, log.clients, log.files, log.sent_bytes, strict=True)
    return [(t, log.client_names[c], log.file_names[f], n) for t, c, f, n in columns]


@pytest.mark.parametrize("kind", SPELLINGS)
def test_every_spelling_is_the_same_log(saved, kind):
    assert rows(read_logs([saved(SPELLINGS[kind])], pytest.fail)) == EXPECTED


def test_rotated_files_may_come_in_any_order_and_be_empty(saved):
    first, second = COMMON.splitlines()
    paths = [saved(second), saved("", "log.1"), saved(gzip.compress(first.encode()), "log.2.gz")]
    warnings = []
    assert rows(read_logs([*paths, paths[0]], warnings.append)) == EXPECTED
    assert warnings == [f"'{paths[1]}' is empty"]


def test_other_requests_and_unreadable_lines_are_counted_apart(saved):
    line = COMMON.splitlines()[0]
    others = [line.replace("GET", "HEAD"), line.replace(" 200 ", " 404 "), line[:-4] + "-"]
    warnings = []
    log = read_logs([saved("\n".join([COMMON, "oops\x1b", *others, line[:60]]))], warnings.append)
    assert (rows(log), log.other_lines, log.unread_lines) == (EXPECTED, 3, 2)
    assert "line 4: it is in no known format: oops\\x1b" in warnings[0]


def test_a_cut_archive_gives_its_start_and_a_warning(saved):
    warnings = []
    log = read_logs([saved(gzip.compress(COMMON.encode())[:-4])], warnings.append)
    assert rows(log) == EXPECTED
    assert "cut short" in warnings[0]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("", "is empty"),
        ("Dear diary\n", "line 1: it is in no known format"),
        (b"PK\x03\x04....", "zip archive"),
        (CSV.encode("utf-16-le"), "UTF-16 without a byte-order mark"),
        (b"\x1f\x8bnonsense here", "damaged"),
        ("time,client,file\n1,a,b\n", "no column 'bytes'"),
        ("time,client,file,bytes\nnoon,a,b,1\n", "'noon' is not a time"),
        ("time,client,file,bytes\n1,a,b,-5\n", "'-5' is not a number"),
        ("time,client,file,bytes\n05/06/2014 12:00,a,b,1\n", "day could be first"),
        ("time,client,file,bytes\n41765.5,a,b,1\n", "day numbers"),
        ("1/2/2026,a,b,1\n13/2/2026,a,b,1\n2/13/2026,a,b,1\n", "line 1: the day could be first"),
        ('{"ts": 1, "remote_addr": "a", "uri": "/b"}\n', "no key for the bytes"),
        ("#Fields: date time c-ip cs-uri-stem sc-status\n", "turn on Bytes Sent"),
        (COMMON.replace("GET", "PUT"), "none of the 2 requests is a download"),
    ],
)
def test_an_unusable_log_names_its_cause(saved, data, cause):
    with pytest.raises(InputError, match=cause):
        read_logs([saved(data)], pytest.fail)


@pytest.mark.parametrize("dates", [("01/12/2026", "13/12/2026"), ("12/01/2026", "12/13/2026")])
def test_one_clear_date_settles_the_others(saved, dates):
    paths = [saved(f"{date} 00:00,a,b,1\n", f"log{n}") for n, date in enumerate(dates)]
    assert read_logs(paths, pytest.fail).times.tolist() == [1796083200, 1796083200 + 12 * 86400]


def request(second, client, address, status, sent):
    return f"{client} - - [06/May/2014:12:{second // 60:02}:{second % 60:02} +0000] " + (
        f'"GET {address} HTTP/1.1" {status} {sent}\n'
    )


def estimate(*arguments):
    result = CliRunner().invoke(
        srds, ["estimate", "--rate=1Gbit/s", "--json", *map(str, arguments)]
    )
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout), result.stderr


def test_a_film_that_is_read_once_in_ranges_has_no_hits(saved):
    film = "".join(request(n, "10.0.0.1", "/film", 206, 1 << 20) for n in range(80))
    result, warnings = estimate(saved(film), "-M", "100%")
    assert result["caches"]["lru"]["total_bytes"] == result["library_bytes"] == 80 << 20
    assert "99% of the bytes are ranges" in warnings
    assert "1 client(s), such as '10.0.0.1', for 6 users" in warnings


def test_a_resumed_download_goes_on_but_not_past_a_certain_size(saved):
    asked = [
        ("/cut", 200, 600),
        ("/cut", 206, 400),
        *[("/whole", 200, 9000)] * 2,
        ("/whole", 206, 5),
    ]
    text = "".join(request(n, "10.0.0.1", *row) for n, row in enumerate(asked))
    log = read_logs([saved(text)], pytest.fail)
    assert (log.offsets.tolist(), log.sizes().tolist()) == ([0, 600, 0, 0, 0], [1000, 9000])


def test_one_path_on_two_hosts_is_two_files(saved):
    hosts = ("a.example:80", "A.example:443", "b.example:80")
    text = "".join(request(0, f"{host} 10.0.0.1", "/x", 200, 5) for host in hosts)
    assert read_logs([saved(text)], pytest.fail).file_names == ["a.example/x", "b.example/x"]


def test_an_address_that_lost_its_query_gets_a_warning(saved):
    warnings, line = [], "1399377600.250 9 10.0.0.1 TCP_MISS/200 15 GET http://h/download? - D/h -"
    read_logs([saved(line)], warnings.append)
    assert "'h/download?'" in warnings[0] and "strip_query_terms" in warnings[0]


def test_a_log_can_be_tied_to_a_user(saved):
    users, line = ["north", "south"], request(0, "192.168.1.2", "/x", 200, 5)
    first, second = saved(line, "a=1.log"), saved(line, "b.log")
    log = read_logs(tied_logs([f"south={first}", f"north={second}"], users), pytest.fail)
    assert users_of(log, users, None, pytest.fail).tolist() == [0, 1]
    assert estimate(f"user-1={first}", f"user-2={second}")[0]["clients"] == 2
    assert estimate(first, second)[0]["clients"] == 1
    with pytest.raises(InputError, match=r"no user 'suoth'.*'south'"):
        tied_logs([f"suoth={second}"], users)
    with pytest.raises(InputError, match="given twice"):
        read_logs(tied_logs([f"south={second}", second], users), pytest.fail)


def test_counts_may_be_blank_or_come_from_uniq(saved):
    warnings = []
    assert read_popularity(saved("file,requests\na,5\nb,\n"), warnings.append) == {b"a": 5, b"b": 0}
    assert "line 3" in warnings[0]
    counted = saved("     12 /pub/a%20b.deb?x=1\n      3 /pub/a%20b.deb\n      2 c d,1\n      1 \n")
    assert read_popularity(counted, pytest.fail) == {b"pub/a b.deb": 15, b"c d,1": 2}


def test_popularity_comes_from_a_list_or_a_log(saved):
    listed = saved('Top files\nRequests;File\n1.200;"a;b"\n3;dir\\c\n4;dir/c\n')
    assert read_popularity(listed, pytest.fail) == {b"a;b": 1200, b"dir/c": 7}
    half = COMMON.splitlines()[0].replace("200 1500", "206 750").replace("10.0.0.1", "10.0.0.2")
    counts = read_popularity(saved(COMMON + half), pytest.fail)
    assert counts == {b"pub/a b.deb": 1.5, "pub/é.iso".encode(): 1}


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("file,requests\na,many\n", "line 2: 'many' is not a number"),
        ("file,requests\na,1,200\n", "line 2: expected 2 cells, but found 3"),
        (b"file,requests\n\xe9,1\n", "save the file as UTF-8"),
        ("file,requests\n", "has no requests"),
        ("file,weight\na,1\n", "heading file,requests"),
    ],
)
def test_an_unusable_list_of_counts_names_its_cause(saved, data, cause):
    with pytest.raises(InputError, match=cause):
        read_popularity(saved(data), pytest.fail)


def test_the_narrowest_block_decides_a_clients_user(saved):
    users = ["north", "south"]
    text = "client,user\n10.0.0.0/8,north\n10.1.0.0/16,south\nlab,south\n"
    mapping = ClientMap(saved(text), users, pytest.fail)
    clients = ("10.2.0.1", "10.1.0.1", "lab", "11.0.0.1")
    assert list(map(mapping.user_of, clients)) == [0, 1, 1, None]
    with pytest.raises(InputError, match=r"line 5: there is no user 'suoth'.*'south'"):
        ClientMap(saved(text + "x,suoth\n"), users, pytest.fail)


def test_only_a_new_deployment_learns_by_default(saved, tmp_path):
    assert ranking_before(tmp_path / "absent.toml").popularity == "learn"
    assert ranking_before(saved("format = 1\n")).popularity == "uniform"
    assert ranking_before(saved('[tiers]\npopularity = "learn"\n')).popularity == "learn"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_deployment_goes_on_learning_whichever_editor_saved_it(tmp_path, encoding):
    (config := tmp_path / "srds.toml").write_text('[tiers]\npopularity = "learn"\n', encoding)
    assert ranking_before(config).popularity == "learn"


def test_a_row_of_totals_is_not_a_file(saved):
    warnings, rows = [], "file,requests\na,5\nb,2\n"
    assert read_popularity(saved(rows + "Total,7\n"), warnings.append) == {b"a": 5, b"b": 2}
    assert "'Total' is read as a total" in warnings[0]
    assert read_popularity(saved(rows + "total,3\n"), pytest.fail)[b"total"] == 3


def test_the_busy_share_is_typed_in_three_ways():
    base = Ranking(popularity="learn")
    for text in ("25%", "0.25", "2/8"):
        assert GivenRanking(busy=text).over(base, pytest.fail).busy == 0.25
    for text in ("8", "-1", "nan", "1/0", ""):
        with pytest.raises(InputError, match="not a share"):
            GivenRanking(busy=text).over(base, pytest.fail)


@pytest.mark.parametrize(
    ("row", "field"), [("1,,f,5", "client"), ("1,c,,5", "file"), ("1,c,f,", "bytes")]
)
def test_a_needed_column_that_is_empty_is_named(saved, row, field):
    with pytest.raises(InputError, match=f"line 2: its field for the {field} is empty"):
        read_logs([saved(f"time,client,file,bytes\n139937760{row}\n")], pytest.fail)


def test_a_list_of_counts_may_have_empty_columns_and_no_heading(saved):
    assert read_popularity(saved(",a,,5,\n,b,,2,\n"), pytest.fail) == {b"a": 5, b"b": 2}
