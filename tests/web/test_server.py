"""What the explorer's server answers, refuses and stops."""

import asyncio
import contextlib
import json
import re
import select
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import AsyncMock, Mock

import httpx
import psutil
import pytest
from web.driving import ask, body

import epiloop
from epiloop import files
from epiloop.readers.formats.sources import fetch
from epiloop.readers.formats.text import read_text
from epiloop.web import pool
from epiloop.web.messages import Limits, event
from epiloop.web.recent import RecentResults
from epiloop.web.scenarios import model_of, sliders
from epiloop.web.server import Explorer

SIR = 'extends = "sir"\n'
ENDLESS = {"text": SIR + "population = 1e12", "engine": "exact", "runs": 1000}
GROUPS = SIR + '[strata.age]\ngroups = ["a", "b"]\n'


@pytest.fixture
def client(url):
    with httpx.Client(base_url=url, timeout=300, trust_env=False, verify=False) as client:
        yield client


def workers(parent=None):
    found = set()
    for child in psutil.Process(parent).children():
        with contextlib.suppress(psutil.NoSuchProcess):
            if "epiloop.web.worker" in child.cmdline():
                found.add(child)
    return found


def soon(condition):
    deadline = time.monotonic() + 10
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)
    return condition()


def on_a_thread(coroutine):
    """Playwright may have an event loop running on this one."""
    with ThreadPoolExecutor() as threads:
        threads.submit(asyncio.run, coroutine).result()


def until_progress(lines):
    assert "progress" in json.loads(next(lines))
    return lines


def test_twenty_clients_at_once_each_get_their_own_answer(url):
    betas = [0.12 + at / 50 for at in range(20)]
    with ThreadPoolExecutor(20) as clients:
        answers = list(
            clients.map(lambda beta: ask(url, "stability", text=SIR, values={"beta": beta}), betas)
        )
    assert [each["result"]["R0"] for each in answers] == pytest.approx([10 * b for b in betas])


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"host": "localhost:9", "origin": "http://localhost:9"}, 200),
        ({"host": "[::1]:9"}, 200),
        ({"host": "elsewhere.example", "origin": "http://elsewhere.example"}, 403),
        ({"host": "localhost.elsewhere.example"}, 403),
        ({"host": "localhost:9@elsewhere.example"}, 403),
        ({"origin": "http://elsewhere.example"}, 403),
        ({"origin": "http://127.0.0.1:9"}, 403),
        ({"origin": "null"}, 403),
        ({"sec-fetch-site": "same-site"}, 403),
    ],
)
def test_only_its_own_page_is_answered(client, headers, status):
    assert client.post("api/describe", content=body(text=SIR), headers=headers).status_code == status
    answer = client.get("api/start", headers=headers)
    assert answer.status_code == status
    assert "default-src 'none'; script-src 'self';" in answer.headers["content-security-policy"]


def test_what_is_too_large_or_not_offered_is_refused(client, url):
    large = body(b"x" * 3_100_000, file="large.csv")
    assert client.post("api/read", content=large).status_code == 413
    assert client.post("api/read", content=iter([large])).status_code == 413
    for task in ("run", "assess"):
        assert client.post(f"api/{task}", content=body(text="#" * 1_100_000)).status_code == 413
    assert client.post("api/convert").status_code == 404
    assert client.get("static/%2e%2e/server.py").status_code == 404
    for question in ({"days": 10**9}, {"runs": 10**6}, {"network": "edges.csv"}, {"values": {"beta": "x"}}):
        assert ask(url, "run", text=SIR, **question)["error"]["code"] == "U001"
    assert ask(url, "run", text='extends = "sidarthe"', engine="agents")["error"]["code"] == "X003"
    assert client.post("api/run", content=b"\xff{").json()["error"]["code"] == "U001"


@pytest.mark.parametrize(
    ("text", "content"),
    [
        ("extends = FILE", SIR),
        (SIR + "parameters.beta = { series = FILE }", "day,beta\n0,0.3\n9,0.2\n"),
        (GROUPS + "population = { file = FILE }", "age,people\na,10\nb,20\n"),
        (GROUPS + "population = 500000\ncontacts.all = { file = FILE }", "1,2\n2,1\n"),
        (SIR + "initial.I = 1\n[network]\nfile = FILE", "from,to\na,b\nb,c\n"),
    ],
)
def test_a_path_in_a_model_is_refused_whether_or_not_it_exists(url, tmp_path, text, content):
    (path := tmp_path / "private").write_text(content)
    text = text.replace("FILE", json.dumps(str(path)))
    before = [ask(url, task, text=text) for task in ("run", "scenario")]
    assert [each["error"]["code"] for each in before] == ["X001"] * 2
    path.unlink()
    assert ask(url, "run", text=text) == before[0]


def test_no_address_is_fetched_and_an_upload_is_only_its_bytes(url, tmp_path):
    (path := tmp_path / "private.csv").write_text("day,cases\n0,999\n1,999\n")
    with socket.create_server(("127.0.0.1", 0)) as listener:
        address = f"http://127.0.0.1:{listener.getsockname()[1]}/cases.csv"
        for text in (f'extends = "{address}"', SIR + f'parameters.beta = {{ series = "{address}" }}'):
            assert ask(url, "run", text=text)["error"]["code"] == "X001"
        for name in (address, str(path), "-"):
            assert ask(url, "read", b"day,cases\n0,1\n1,2\n", file=name)["result"]["file"]["values"] == [1, 2]
        with files.confined({}), ThreadPoolExecutor() as threads:
            for reader, source in ((fetch, address), (fetch, "-"), (fetch, path), (read_text, path)):
                assert threads.submit(reader, source).exception().code == "X001"
        assert not select.select([listener], [], [], 0)[0]
    assert "999" in read_text(path)


def test_a_repair_reaches_the_reader(url):
    days = "".join(f"2024-01-{day:02},1\n" for day in range(1, 29))
    read = ask(url, "read", f"date,new_cases\n{days}".encode(), file="a.csv", repair=["weekdays"])
    assert read["result"]["file"]["values"] == [7] * 4


def test_every_catalog_slider_holds_its_value_and_stays_in_range():
    for entry in epiloop.models():
        model = model_of(f'extends = "{entry.name}"')
        for slider in sliders(model):
            if slider.track and (parameter := model.parameters.get(slider.name)):
                low, high, step = slider.track
                assert parameter.range[0] <= low <= high - 10 * step and high <= parameter.range[1], slider
                assert low - step <= slider.value <= high + step, slider


def test_a_long_job_holds_up_no_other_and_ends_when_its_client_leaves(client, url):
    with client.stream("POST", "api/numbers", content=body(**ENDLESS)) as answer:
        lines = until_progress(answer.iter_lines())
        assert ask(url, "stability", text=SIR)["result"]["R0"] == pytest.approx(3)
        until_progress(lines)
        busy = workers()
    assert soon(lambda: len(busy - workers()) == 1)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit on memory")
def test_memory_and_time_are_limited_and_the_server_carries_on():
    crowd = {"text": SIR + "population = 9e6\n[network]\ngenerate = 'random'\ndegree = 10", "runs": 1}
    with Explorer("127.0.0.1", 0, Limits(memory=900_000_000)) as explorer:
        assert "memory" in ask(explorer.url, "run", **crowd)["error"]["message"]
        assert "result" in ask(explorer.url, "describe", text=SIR)
    before = workers()
    with Explorer("127.0.0.1", 0, Limits(seconds=0.3)) as explorer:
        assert "limit of 0.3 seconds" in ask(explorer.url, "run", **ENDLESS)["error"]["message"]
        assert soon(lambda: workers() == before)


@pytest.mark.parametrize(("kind", "finishes"), [("part", True), ("progress", False)])
def test_the_limit_on_time_begins_again_with_each_finished_part(monkeypatch, kind, finishes):
    lines = [event(kind, {})] * 3 + [event("result", {})]

    async def readline():
        loop = asyncio.get_running_loop()
        later = loop.time() + 200
        monkeypatch.setattr(loop, "time", lambda: later)
        await asyncio.sleep(0)
        await asyncio.sleep(0)  # an expired timer has now had its turn
        return lines.pop(0)

    worker = Mock(stdin=Mock(drain=AsyncMock()), stdout=Mock(readline=readline))
    with contextlib.suppress(TimeoutError):
        on_a_thread(pool._exchange(worker, "assess", b"", AsyncMock(), 300))
    assert (not lines) == finishes


def test_the_latest_results_are_kept_and_errors_are_not():
    recent = RecentResults(2 * len(event("result", "a")))
    computed = []

    async def ask_each():
        for name in "abacab!!":
            line = event("error" if name == "!" else "result", name)
            compute = AsyncMock(return_value=line)
            assert await recent.answer("run", name.encode(), compute) == line
            computed.extend(name * compute.await_count)
        assert await recent.answer("stress", b"a", AsyncMock(return_value=b"other")) == b"other"

    on_a_thread(ask_each())
    assert "".join(computed) == "abcb!!"


def test_a_browser_that_has_plotly_is_not_sent_it_again(client):
    tag = client.get("plotly.js").headers["etag"]
    assert client.get("plotly.js", headers={"if-none-match": tag}).status_code == 304


def test_the_command_serves_loopback_until_ctrl_c(cli):
    command = [sys.executable, "-m", "epiloop", "serve", "--port", "0"]
    restore = lambda: signal.signal(signal.SIGINT, signal.default_int_handler)  # noqa: E731
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, preexec_fn=restore
    ) as server:
        try:
            url, port = re.search(r"(http://127\.0\.0\.1:(\d+)/)", server.stdout.readline()).groups()
            assert "epiloop explorer" in httpx.get(url, timeout=60, trust_env=False).text
            taken = cli("serve", "--port", port)
            assert taken.exit_code == 2 and "X004" in taken.stderr
            started = workers(server.pid)
            server.send_signal(signal.SIGINT)
            assert server.communicate(timeout=30) == ("", "") and server.returncode == 0
            assert started and not any(each.is_running() for each in started)
        finally:
            server.kill()


def test_a_worker_takes_requests_from_a_copy_of_standard_input():
    """Descriptor 0 is then the null device, on which no library can wait."""
    script = (
        "import os; from epiloop.web import worker\n"
        "worker.answer = lambda task, body, send: send(b'%r %b\\n' % (os.read(0, 1), body))\n"
        "worker.main(2**33)"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as worker:
        worker.stdin.write(b"run 2\nhi")
        worker.stdin.flush()
        assert select.select([worker.stdout], [], [], 120)[0]
        assert worker.stdout.readline() == b"b'' hi\n"
