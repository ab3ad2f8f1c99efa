"""Tables with times and addresses, as Wireshark and tshark export them."""

import os
import shutil
import subprocess

import pytest

from kiss_base.errors import InputError
from tests.node_agent.traffic.captures import FRAMES, ethernet, pcap, timed

WIRESHARK = '''\
"No.","Time","Source","Destination","Protocol","Length","Info"
"1","0.000000","10.0.0.7","10.0.0.255","UDP","60","5000 → 5001 Len=18"
"2","0.010000","IntelCor_00:00:03","Broadcast","802.11","42","Probe Request, SSID=""a,b"""
"3","0.029000","10.0.0.7","10.0.0.255","HTTP","90","GET "/" HTTP/1.1"
"4","0.030000","IntelCor_00:00:03 (00:1b:21:00:00:03) (TA)","","802.11","20","Request-to-send"
"5","1.300000","10.0.0.7","10.0.0.255","UDP","60",""
'''


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_wiresharks_export(read, encoding):
    frames, arrivals = read(WIRESHARK.encode(encoding))
    assert (frames, arrivals.warnings) == (FRAMES, [])
    assert arrivals.addresses == {"0": ["10.0.0.7"], "1": ["IntelCor_00:00:03"]}


@pytest.mark.skipif(not shutil.which("tshark"), reason="needs tshark")
@pytest.mark.parametrize(
    "options",
    [
        "-e frame.time_epoch -e ip.src",
        "-E header=y -E separator=, -e frame.number -e frame.time -e eth.src -e ip.src",
        "-E header=y -E quote=d -t adoy -e _ws.col.Time -e _ws.col.Source -e _ws.col.Info",
    ],
)
def test_what_tshark_exports_gives_the_frames_of_its_capture(read, tmp_path, options):
    (tmp_path / "in.pcap").write_bytes(pcap(timed(ethernet)))
    command = ["tshark", "-n", "-r", tmp_path / "in.pcap", "-T", "fields", *options.split()]
    env = os.environ | {"TZ": "Europe/Berlin"}
    frames, arrivals = read(
        subprocess.run(command, capture_output=True, check=True, env=env).stdout
    )
    assert (frames, arrivals.warnings) == (FRAMES, [])


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("0.1", "0.3"),
        ("-0,100000", "0,100000"),
        ("1767323045.100000000", "1767323045.300000000"),
        ("1e-01", "3e-01"),
        ("23:59:59.900000", "00:00:00.100000"),
        ("11:59:59.9 AM", "12:00:00.1 PM"),
        ("2025-12-31 23:59:59,900000", "2026-01-01 00:00:00,100000"),
        ("2025/365 23:59:59.900000", "2026/001 00:00:00.100000"),
        ("2026-03-29T01:59:59.9+0100", "2026-03-29T03:00:00.1+02:00"),
        ("2026-01-02T03:04:05Z", "2026-01-01T22:04:05.2-05"),
        ("Jan 31, 2026 23:59:59.900000000 CET", "Feb  1, 2026 00:00:00.100000000 CET"),
        (
            "Jan  2, 2026 03:04:05.1 Mitteleuropäische Zeit",
            "Jan  2, 2026 03:04:05.3 Mitteleuropäische Zeit",
        ),
        ("31.01.2026 23:59:59.9", "01.02.2026 00:00:00.1"),
        ("01/31/2026 23:59:59.9", "02/01/2026 00:00:00.1"),
        ("01/02/2026 03:04:05.1", "01/02/2026 03:04:05.3"),
    ],
)
def test_each_form_of_time_is_exact_at_the_edge_of_a_slot(read, first, second):
    content = f"Time\tSource\n{first}\t10.0.0.7\n{second}\t10.0.0.7\n"
    assert read(content, slot_ms=0.1)[0] == {"0": {0: 1, 2000: 1}}


@pytest.mark.parametrize(
    "content",
    [
        "frame.time_relative,ip.src,ipv6.src\n0,10.0.0.7,\n0.02,,fd00::3\n",
        'frame.time_epoch,ip.src\n5,"10.0.0.7,10.9.9.9"\n5.02,10.0.0.3\n',
        "frame.time,wlan.sa\nJan  2, 2026 03:04:05.00 UTC,b\nJan  2, 2026 03:04:05.02 UTC,a\n",
        "frame.time_delta,frame.time_relative,eth.src\n0,0,router\n9,0.02,printer.local\n",
        "_ws.col.cls_time\t_ws.col.def_src\ttcp.stream\n'0'\t'fd00::7'\t0\n'0.02'\t'::1'\t0\n",
        "time,wlan.sa,wlan.ta\n0,same,02:00:00:00:00:07\n0.02,same,02:00:00:00:00:03\n",
        "Date;Time;Source\n2026-01-02;23:59:59,99;b\n2026-01-03;00:00:00,01;a\n",
        "Date,2026-01-02\n\nTime (ms),node,length\n120,1,60\n100,0,60\n",
        'Time,Source,Info\n0,b,"two\nlines"\n0.02,a,no quotes, and a comma\n',
        "time,source\n0.02,1\n0,0\n",
        "1\t0.000\t02-00-00-00-00-07\t60\n2\t0.020\t02-00-00-00-00-03\t60\n",
    ],
)
def test_the_columns_are_found(read, content):
    assert read(content)[0] == {"0": {0: 1}, "1": {2: 1}}


def test_one_address_in_two_spellings_is_one_node(read):
    content = "time,mac\n0,02:00:00:00:00:0A\n0,02-00-00-00-00-0a\n0,0200.0000.000a\n"
    assert read(content)[0] == {"0": {0: 3}}


def test_numbers_that_may_be_a_spreadsheets_dates_get_a_warning(read):
    _, arrivals = read("Time,Source\n46024.99999,a\n46025.00001,b\n")
    assert "spreadsheet's numbers for dates" in arrivals.warnings[0]


def test_gaps_in_place_of_times_get_a_warning(read):
    _, arrivals = read("Time,Source\n0,a\n0.5,a\n0.1,b\n0.4,a\n0.2,b\n")
    assert "gaps between packets" in arrivals.warnings[0]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("0,a\n*REF*,a", r"line 3: time '\*REF\*' is not a number"),
        ("0,a\n,a", "line 3: time ''"),
        ("04:05.1,a", "line 2: .* is not seconds"),
        ('0,a\n"1,200",a', "thousands mark"),
        ("1767323045100,a", "name the column time_ms"),
        ("01/02/2026 00:00:00,a\n02/02/2026 00:00:00,a", "line 3: .* day or the month first"),
        ("2026-02-30 00:00:00,a", "not a date"),
        ("2026-01-02 00:00:00,a\n00:00:01,a", "same form"),
        ("Mar 29, 2026 01:59:59 CET,a\nMar 29, 2026 03:00:00 CEST,a", "frame.time_epoch"),
        ("0,10.0.0.7,10.9.9.9", "quote=d"),
        ("0,#N/A", "not an address"),
        ("0,", "has a source address"),
    ],
)
def test_what_is_not_certain_is_refused(read, rows, cause):
    with pytest.raises(InputError, match=cause):
        read(f"Time,Source\n{rows}\n")
