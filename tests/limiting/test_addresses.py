import ipaddress

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from concurrent_cms import CountMinSketch, SketchError

from .protocols import PEER

CLIENT = "198.51.100.4"
junk = st.text(st.sampled_from(' \t",;=:[]%\\for1.a\x00\xff'), max_size=40)


@pytest.mark.parametrize(
    "notation",
    [
        "{}",
        " {} ",
        "{}:40001",
        "::ffff:{}",
        "::FFFF:{}:40002",
        "[::ffff:{}]",
        "[::ffff:{}]:80",
        "::ffff:c633:6404",
        "0:0:0:0:0:ffff:c633:6404",
        "64:ff9b::{}",
        "[64:FF9B::c633:6404]:80",
    ],
)
def test_all_notations_of_an_ipv4_address_are_one_key(protocol, notation):
    assert protocol.address(lines=[notation.format(CLIENT)]) == CLIENT


@given(st.ip_addresses(v=6), st.integers(0, 128), st.sampled_from(["{}", "[{}]:443", "{}%eth0"]))
def test_ipv6_gives_its_network(protocol, address, prefix, notation):
    assume(address not in ipaddress.ip_network("64:ff9b::/47"))
    expected = str(address.ipv4_mapped or ipaddress.ip_network((address, prefix), strict=False))
    for text in map(notation.format, (address, address.exploded.upper())):
        for found in (
            protocol.address(lines=[text], ipv6_prefix=prefix),
            protocol.address(peer=text, proxies=0, ipv6_prefix=prefix),
        ):
            assert ipaddress.ip_network(found) == ipaddress.ip_network(expected)
            assert found == protocol.address(lines=[str(address)], ipv6_prefix=prefix)


def test_clients_of_a_local_translator_are_told_apart(protocol):
    for address in "64:ff9b:1::c000:201", "64:ff9b:1:c000:2:100::":
        assert protocol.address(peer=address, proxies=0) == address


def test_the_default_network_has_64_bits(protocol):
    assert protocol.address(peer="2001:DB8::1:2:3:4", proxies=0) == "2001:db8::/64"


@pytest.mark.parametrize(
    ("header", "proxies", "lines", "client"),
    [
        ("Forwarded", 1, [f"for={CLIENT}"], CLIENT),
        ("Forwarded", 1, [f'for=203.0.113.9, proto=https;For="{CLIENT}:80";by=_x'], CLIENT),
        ("Forwarded", 2, [f"for={CLIENT};proto=http", "for=203.0.113.9"], CLIENT),
        ("Forwarded", 1, ['for="[2001:db8::17]:4711"'], "2001:db8::/64"),
        ("Forwarded", 1, [f'for={CLIENT};host="a,for=203.0.113.9;\\"b"'], CLIENT),
        ("Forwarded", 1, ['for="203.0.113.9', f"for={CLIENT}"], CLIENT),
        ("Forwarded", 1, ["for=203.0.113.9, proto=https"], PEER),
        ("Forwarded", 1, ["for=_hidden"], PEER),
        ("Forwarded", 1, [f'for="{CLIENT}:_p1"'], CLIENT),
        ("Forwarded", 1, ['for="[2001:db8::17]:_a.b-c"'], "2001:db8::/64"),
        ("Forwarded", 1, [f"for={CLIENT},"], CLIENT),
        ("Forwarded", 2, [f",for={CLIENT} , ,", "", "for=203.0.113.9;, "], CLIENT),
        ("Forwarded", 1, [f"for={CLIENT};x.y=1;;!#$%&'*+^`|~=z"], CLIENT),
        ("Forwarded", 1, [f'for="\\{CLIENT}"'], CLIENT),
        ("Forwarded", 1, [f"for={CLIENT}, ;"], PEER),
        ("Forwarded", 1, [f"x.for={CLIENT}"], PEER),
        ("Forwarded", 2, [f"for={CLIENT}"], PEER),
        ("X-Real-IP", 1, [CLIENT], CLIENT),
        ("X-Real-IP", 3, ["203.0.113.9", CLIENT], CLIENT),
        ("X-Real-IP", 0, [CLIENT], PEER),
    ],
)
def test_other_headers(protocol, header, proxies, lines, client):
    assert protocol.address(lines=lines, header=header, proxies=proxies) == client


def test_only_the_named_header_is_read(protocol):
    request = protocol.request(headers=[("X-Forwarded-For", CLIENT), ("X-Real-IP", CLIENT)])
    assert protocol.module.client_address(request, 1, header="Forwarded") == PEER


@pytest.mark.parametrize(("header", "ours"), [("X-Forwarded-For", "{}"), ("Forwarded", "for={}")])
@given(sent=junk, times=st.sampled_from([1, 300, 100_000]))
def test_nothing_that_a_client_sends_changes_its_key(protocol, header, ours, sent, times):
    lines = [sent * times, ours.format(CLIENT), ours.format("203.0.113.9")]
    assert protocol.address(lines=lines, header=header, proxies=2) == CLIENT


@pytest.mark.parametrize("header", ["X-Forwarded-For", "Forwarded", "X-Real-IP"])
@given(sent=junk, times=st.sampled_from([1, 100_000]))
def test_a_malformed_header_stands_for_the_peer(protocol, header, sent, times):
    found = protocol.address(lines=[sent * times], header=header)
    assert found == PEER or ipaddress.ip_network(found)


def test_a_missing_header_is_warned_of_once(protocol, caplog):
    request = protocol.client("CountingMiddleware", CountMinSketch(), trusted_proxies=1)
    request(headers=[("X-Forwarded-For", CLIENT)])
    assert caplog.messages == []
    request(), request()
    (warning,) = caplog.messages
    assert "no X-Forwarded-For header" in warning


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"trusted_proxies": -1}, SketchError),
        ({"trusted_proxies": "1"}, TypeError),
        ({"trusted_proxies": ["10.0.0.1"]}, TypeError),
        ({"ipv6_prefix": 129}, SketchError),
        ({"ipv6_prefix": None}, TypeError),
        ({"header": "X Real"}, SketchError),
        ({"header": ["X-Real-IP"]}, TypeError),
    ],
)
def test_bad_options_are_named(protocol, options, error):
    with pytest.raises(error, match=f"^{min(options)} must be"):
        protocol.module.client_address(protocol.request(), **options)
