# ruff: noqa: E501 - each case reads best on one line
"""Ordinary files that are easy to misread. Each gets the right answer, or a report that it may not."""

import json
import subprocess
import sys
from decimal import Decimal

import pytest

from concurrent_cms import CountMinSketch
from concurrent_cms._cli import counting, lines, main
from concurrent_cms._cli.scanner import scanner

from .running import counts

R = '[03/Mar/2026:10:00:00 +0000] "GET /a HTTP/1.1" 200 5'


@pytest.fixture(autouse=True, params=["scanner", "drips", "workers", "no compiler"])
def way_of_reading(request, monkeypatch):
    if request.param in ("drips", "workers"):
        monkeypatch.setattr(lines, "_PIECE_SIZE", 7)
    if request.param == "workers":
        monkeypatch.setattr(counting, "_MOST_BYTES_KEPT", 0)
    if request.param == "no compiler":
        monkeypatch.setattr(scanner, "IS_BUILT", False)


@pytest.mark.parametrize(
    ("name", "data", "arguments", "expected", "noted"),
    [
        ("a.tsv", 'who\tcity\nida\t"\njon\tOslo\nkim\t"\n', "--field who", {"ida": 1, "jon": 1, "kim": 1}, {}),
        ("a.tsv", 'ida\t"\njon\tOslo\nkim\t"\n', "--field 1", {"ida": 1, "jon": 1, "kim": 1}, {}),
        ("a", 'who|city\nida|"\njon|Oslo\nkim|"\n', "--field who", {"ida": 1, "jon": 1, "kim": 1}, {}),
        ("a.tsv", 'a\tb\tc\n"x\ty"\tz\n', "--field c", {"z": 1}, {}),
        ("a.tsv", 'who\tsaid\nida\t"a\n""b"""\njon\t"c\td"\n', "--field said", {repr('a\n"b"'): 1, repr("c\td"): 1}, {"joined": 1}),
        ("a.csv", "from,to\nida,jon\nto,from\nida,kim\nfrom,to\n", "--field from", {"ida": 2, "to": 1}, {}),
        ("a.csv", "from,to\nida,jon\nFROM,TO\n", "--field from", {"ida": 1, "FROM": 1}, {}),
        ("a.csv", "Country\n\nCountry,n\nNorway,1\n", "--field country", {"Norway": 1}, {}),
        ("a.csv", "Country,\n,\nCountry,n\nNorway,1\n", "--field country", {"Norway": 1}, {}),
        ("a.csv", "Oslo\ncity\nOslo\nRome\n", "--field city", {"Oslo": 1, "Rome": 1}, {}),
        ("a.csv", "shop,2025\nida,5\n", "--field shop --sum 2025", {"ida": 5}, {}),
        ("a.csv", "shop,20251231\nida,5\n", "--field shop --sum 20251231", {"ida": 5}, {}),
        ("a", '{"shop":"ida","2025":5}\n', "--field shop --sum 2025", {"ida": 5}, {}),
        ("a.csv", "shop,n\nida,5\nTotal,1\njon,2\nTotal,8\n\n", "--field shop --sum n", {"ida": 5, "jon": 2, "Total": 1}, {"doubtful": 1}),
        ("a.csv", "brand,city\nTotal,Lyon\nBP,Lyon\nTotal,Paris\n", "--field city", {"Lyon": 2, "Paris": 1}, {}),
        ("a.csv", "shop,n\nTotal,1\nida,\njon,2\n", "--field shop", {"Total": 1, "ida": 1, "jon": 1}, {}),
        ("a.csv", "brand,note\nTotal,French\nBP,\n", "--field brand", {"Total": 1, "BP": 1}, {}),
        ("a.csv", "shop,n\nida,5\nTotal,5\nWith VAT,\n", "--field shop", {"ida": 1}, {"not_data": 2}),
        ("a", " shop | n \n------+---\n ida  | 5\n(1 row)\n\nTime: 0.5 ms\n", "--field shop", {"ida": 1}, {"not_data": 3}),
        ("a", "+-+-+\n|a|b|\n+-+-+\n|x| |\n+-+-+\n", "--field a", {"x": 1}, {"not_data": 3}),
        ("a", "shop  n\n====  =\nida   5\n", "--field shop", {"ida": 1}, {"not_data": 1}),
        ("a.csv", "day,user\n1,ann\n2,ann\nland,day,user\nFR,3,bob\n", "--field user", {"ann": 2, "bob": 1}, {}),
        ("a.csv", ",user,n\n0,user,3\n1,ann,2\n", "--field user", {"user": 1, "ann": 1}, {}),
        ("a.csv", ",user\n0,user\n1,ann\n", "--field user", {"user": 1, "ann": 1}, {}),
        ("a.csv", "user\nann\nuser,land\nbob,FR\n", "--field user", {"bob": 1}, {"doubtful": 1}),
        ("a.csv", "name,city\nann,Rome\nSmith, J,Rome\n", "--field 2 --header", {"Rome": 1, "J": 1}, {"doubtful": 1}),
        ("a", "| user | n |\n|---|---|\n| bob | 2 |\n| a\\|b | 1 |\n", "--field user,n", {"('a|b', '1')": 1, "('bob', '2')": 1}, {"not_data": 1}),
        ("a", "#Fields: c-ip cs-uri-stem sc-status\n::1 404\n", "--field cs-uri-stem", {"404": 1}, {"doubtful": 1}),
        ("a", '{"u":"a","d":1.234}\n{"u":"b","d":"1,5"}\n', "--field u --sum d", {"a": 1.234, "b": 1.5}, {}),
        ("a", '{"u":"a","d":1.234}\n{"u":"b","d":"1.234"}\n', "--field u --sum d --decimal-mark ,", {"a": 1.234, "b": 1234}, {}),
        ("a", "CONTAINER ID   IMAGE\n0123456789ab   redis\n", "--field id", {"0123456789ab": 1}, {}),
        ("a", "RESTARTS     NODE   NOMINATED NODE\n2 (3m ago)   n1     <none>\n", "--field node", {"n1": 1}, {}),
        ("a.csv", "shop,n\nida,5\nGRAND TOTAL,5\n" * 2, "--field shop --sum n", {"ida": 10}, {"not_data": 2}),
        ("a", "```\n| shop | n |\n|---|--:|\n| ida | 5 |\n```\n", "--field shop", {"ida": 1}, {"not_data": 3}),
        ("a", "| shop | n |\n| - | - |\n| ida | 5 |\n", "--field shop", {"ida": 1}, {"not_data": 1}),
        ("a", "shop | n\n--|--\nida | 5\n", "--field shop", {"ida": 1}, {"not_data": 1}),
        ("a.csv", "shop,n\nida,5\nTotal,5\n\nMade on Monday\n", "--field shop --sum n", {"ida": 5}, {"not_data": 2}),
        ("a", f'"192.0.2.1, ::1" - - {R}\n"192.0.2.1" - - {R}\n', "--field client", {"192.0.2.1": 2}, {}),
        ("a", '```json\n{"shop":"ida"}\n```\n', "--field shop", {"ida": 1}, {"not_data": 2}),
        ("a", " shop | n \n------+---\n ida  | 5\n(1 row)\n\n", "--field shop", {"ida": 1}, {"not_data": 2}),
        ("a", " shop \n------\n ida\n jon\n(2 rows)\n", "--field shop", {"ida": 1, "jon": 1}, {"not_data": 2}),
        ("a", "+------+\n| shop |\n+------+\n| ida  |\n+------+\n", "--field shop", {"ida": 1}, {"not_data": 3}),
        ("a", "a\n```\nTotal\n", "", {"a": 1, "```": 1, "Total": 1}, {}),
        ("a", '{"_id":"r1"}\n{"_id":"r2","id":"ida"}\n', "--field id", {"ida": 1}, {"skipped": 1}),
        ("a", '{"id":"ida"}\n{"_id":"r2"}\n', "--field id", {"ida": 1}, {"skipped": 1}),
        ("a", "userId=1\nuserId=2 user_id=ida\n", "--field user_id", {"ida": 1}, {"skipped": 1}),
        ("a", '{"User":"ida"}\n{"user":"ida"}\n', "--field user", {"ida": 2}, {}),
        ("a", '{"_id":"r1"}\n', "--field id", {"r1": 1}, {}),
        ("a", 'Running as user=root\n{"user":"ida"}\n', "--field user", {"ida": 1}, {"skipped": 1, "unreadable": 1}),
        ("a", '{"started":true}\nuser=ida n=1\n', "--field user", {"ida": 1}, {"skipped": 1, "unreadable": 1}),
        ("a", 'web-1  | {"user":"ida"}\n\x1b[36mdb-1  | \x1b[0m2026-03-03T10:00:00.123456789Z {"user":"ida"}\n', "--field user", {"ida": 2}, {}),
        ("a", "web-1  | \x1b[36muser\x1b[0m=ida n=1\n", "--field user", {"ida": 1}, {}),
        ("a", "city=New\xa0York n=1\n", "--field city", {repr("New\xa0York"): 1}, {}),
        ("a", f"shop.example 192.0.2.1 - - {R}\n", "--field client", {"192.0.2.1": 1}, {}),
        ("a", f"203.0.113.9 192.0.2.1 - - {R}\nshop.example 192.0.2.1 - - {R}\n", "--field client", {"192.0.2.1": 2}, {}),
        ("a", f"192.0.2.1, 198.51.100.2 - - {R}\n192.0.2.1 - - {R}\n192.0.2.1,::1 - - {R}\n", "--field client", {"192.0.2.1": 3}, {}),
        ("a", f"192.0.2.1 - a[b {R}\n192.0.2.1 - app[bot] {R}\n192.0.2.1 ident a b {R}\n", "--field user", {"a[b": 1, "app[bot]": 1, "a b": 1}, {}),
        ("a", f'192.0.2.1 - - {R} "-" "curl/8" 42\n', "--field path --sum 11", {"/a": 42}, {}),
        ("a", f'192.0.2.1 - - {R} "-" "curl/8" "a b" 42\n', "--field path --sum 12", {"/a": 42}, {}),
        ("a", f'::1 - - {R} "-" "a\\tb"\n::1 - - {R} "-" "a\\x09b"\n::1 - - {R} "-" "a\\\\tb"\n', "--field agent", {repr("a\tb"): 2, "a\\tb": 1}, {}),
        ("a", "#separator \\x09\n#fields\tq\tn\ncaf\\xc3\\xa9\t1\ncafé\t1\n\"a\"\t1\n", "--field q", {"café": 2, '"a"': 1}, {}),
        ("a", '#Fields: c-ip x-n\n192.0.2.1\t"a b"\n192.0.2.1 "a b"\n', "--field x-n", {"a b": 2}, {}),
        ("a", "NAME RESTARTS   AGE\nweb  2 (5m ago) 3d\n", "--field age", {"3d": 1}, {}),
        ("a", "NAME RESTARTS AGE\nweb 2 (5m ago) 3d\n", "--field age", {}, {"skipped": 1, "unreadable": 1}),
        ("a", "NAME  PORTS  AGE\nweb          3d\ndb    80     4d\n", "--field age", {"3d": 1, "4d": 1}, {}),
        ("a", "      total  used\nMem:     80    50\n", "--field used", {"50": 1}, {}),
        ("a", "```\nDisk  Use% Mounted on\nsda     9% /dev/shm\n```\n", "--field mounted", {"/dev/shm": 1}, {"not_data": 2}),
        ("a", "PID TTY CMD\n1 ? sh -c x\n", "--field tty,cmd", {"('?', 'sh -c x')": 1}, {}),
        ("a", "A B C D\n1 2 x 3 4\n", "--field c", {"x": 1}, {"doubtful": 1}),
    ],
)  # fmt: skip
def test_the_right_keys(tally, name, data, arguments, expected, noted):
    report = tally(data, *arguments.split(), name=name)
    reasons = "skipped", "unreadable", "not_data", "joined", "doubtful"
    assert (counts(report), {one: report[one] for one in reasons if report.get(one)}) == (expected, noted)  # fmt: skip


def column(cells, separator=","):
    return f"k{separator}v\n" + "".join(f'a{separator}"{cell}"\n' for cell in cells)


@pytest.mark.parametrize(
    ("cells", "separator", "arguments", "expected"),
    [
        (["19.99", "2,500"], ",", [], "2519.99"),
        (["1 234,5", "1.234,50", "1\u202f000"], ";", [], "3469"),
        (["1,234.00", "1e3", "2.5E-1"], ",", [], "2234.25"),
        (["0.1"] * 3, ",", [], "0.3"),
        (["9007199254740993", "0.5"], ",", [], "9007199254740993.5"),
        (["$1,200.50", "3", "$4"], ",", [], "1207.5"),
        (["5 kg", "2,5 kg"], ";", [], "7.5"),
        (["1.234", "0,5"], ";", [], "1234.5"),
        (["1.234", "0.5"], ";", [], "1.734"),
        (["2,500", "0,5"], ",", [], "3"),
        (["1.234"], ";", ["--decimal-mark", ","], "1234"),
        (["1.234"], ";", ["--decimal-mark", "."], "1.234"),
        (["1"] * 300 + ["0.001"], ",", [], "300.001"),
    ],
)
def test_sums_are_exact(log, output, cells, separator, arguments, expected):
    log.write_text(column(cells, separator), encoding="utf-8")
    arguments = "tally", log, "--field", "k", "--sum", "v", *arguments
    report = json.loads(output(*arguments, "--json"), parse_float=Decimal)
    assert (counts(report), report["skipped"]) == ({"a": Decimal(expected)}, 0)
    assert "the counts are exact" in output(*arguments)


@pytest.mark.parametrize(
    ("cells", "arguments", "said"),
    [
        (["5", "n/a"], [], "1 skipped as unreadable"),
        (["5 kg", "2 g"], [], "but the first was in kg"),
        (["$5", "€2"], [], "but the first was in $"),
        (["5", "3k"], [], "with a unit"),
        (["5", "-2", "(1.50)"], [], "2 skipped as negative, -3.5"),
        (["5", "0.26"], ["--decimals", 1], "1 rounded"),
        (["5", "1" * 2**20], [], "1 skipped as longer"),
    ],
    ids=range(7),
)
def test_a_dropped_amount_is_reported_and_nothing_is_called_exact(
    log, output, monkeypatch, cells, arguments, said
):
    monkeypatch.setattr(lines, "_PIECE_SIZE", 2**10)
    log.write_text(column(cells), encoding="utf-8")
    report = output("tally", log, "--field", "k", "--sum", "v", *arguments)
    assert said in report
    assert "exact" not in report


def test_an_ambiguous_amount_names_the_option_that_resolves_it(log, failure):
    log.write_text(column(["1.234"], ";"))
    assert "--decimal-mark" in failure(log, "--field", "k", "--sum", "v")


def test_a_sum_of_no_column_is_refused(log, failure):
    log.write_text("shop,2025\nida,5\n")
    assert "no field 2024" in failure(log, "--field", "shop", "--sum", 2024)


def test_a_title_of_two_words_is_refused_with_the_names_that_work(log, failure):
    log.write_text("CONTAINER ID   IMAGE\n0123456789ab   redis\n")
    assert "CONTAINER, ID, IMAGE" in failure(log, "--field", "container id")


def test_decimals_are_saved_only_when_asked_for(log, failure, output, tmp_path):
    log.write_text(column(["19.99"]))
    arguments = log, "--field", "k", "--sum", "v", "-o", tmp_path / "saved"
    assert "--decimals 2" in failure(*arguments)
    assert not (tmp_path / "saved").exists()
    output("tally", *arguments, "--decimals", 2)
    assert CountMinSketch.load(tmp_path / "saved")["a"] == 1999


@pytest.mark.parametrize("way_of_reading", ["in a process"])
def test_a_late_decimal_in_a_pipe_names_the_option_that_keeps_it(log, way_of_reading):
    def run(*arguments, **source):
        command = sys.executable, "-m", "concurrent_cms", "tally", "--field", "1", "--sum", "2"
        return subprocess.run([*command, *arguments], capture_output=True, text=True, **source)

    log.write_text(data := "a 1\n" * 3_000_000 + "a 0.25\n")
    refusal = run(input=data)
    assert (refusal.returncode, refusal.stdout) == (1, "")
    assert "--decimals 2" in refusal.stderr
    with log.open() as file:
        for result in run("--decimals", "2", input=data), run(log), run(stdin=file):
            assert result.stdout.startswith("3000000.25  a")


@pytest.mark.parametrize(
    ("data", "arguments", "key", "advice"),
    [
        (f"::1 - - {R}\n", "--field 7", "/a", ""),
        (f"::1 - - {R}\n", "--field 7 --where status=200", "200", "field 7 was taken for status"),
        ("a,b\nb,a\n", "--field a", "b", "in another order"),
        ("shop,3,2\nida,x,y\n", "--field 2 --where shop=ida", "x", "has a column named 2"),
    ],
)
def test_advice_goes_to_standard_error(log, capsys, data, arguments, key, advice):
    log.write_text(data)
    assert main(["tally", str(log), "--json", *arguments.split()]) == 0
    out, error = capsys.readouterr()
    assert counts(json.loads(out)) == {key: 1}
    assert advice in error
    assert bool(error) == bool(advice)
