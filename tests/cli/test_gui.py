"""``skregot gui`` as a process, and its page in headless Chromium."""

import os
import signal
import socket
import subprocess
import sys
import zipfile
from http.client import HTTPConnection
from io import BytesIO
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import psutil
import pytest
from PIL import ExifTags, Image
from playwright.sync_api import expect

from benchmarks.gui import CHROMIUM, headless_page, served, slider
from skregot._cli import main
from skregot.io import imread
from tests.cli.test_gui_jobs import ODD_NAME, bad_file
from tests.formats.files import exif, opened, save
from tests.pictures import difference, exposed, photo

slow = pytest.mark.slow
expect.set_options(timeout=60_000)  # a first fit may have to compile


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def url():
    with served() as (_, url):
        yield url


@pytest.fixture
def page(url):
    if not CHROMIUM:
        pytest.skip("needs chromium on the PATH")
    with headless_page() as page:
        requested, problems = [], []
        page.on("request", lambda request: requested.append(request.url))
        page.on("dialog", problems.append)
        page.on("console", lambda m: "Content Security" in m.text and problems.append(m.text))
        page.set_default_timeout(60_000)
        page.goto(url)
        page.wait_for_selector("#plan img")
        yield page
    assert [
        u for u in requested if not u.startswith((url.partition("?")[0], "data:", "blob:"))
    ] == []
    assert problems == []


def upload(page, zone, *paths):
    page.locator(f"#new-{zone} input[type=file]").set_input_files(paths)


def downloaded(page, button):
    with page.expect_download() as download:
        page.get_by_role("button", name=button, exact=True).click()
    return download.value


def code(page, box):
    return "\n".join(page.locator(f"#{box} .cm-line").all_text_contents())


def run_in_a_shell(line):
    subprocess.run(["sh", "-c", f"{sys.executable} -m {line}"], check=True)


def shown(page):
    address = page.locator("#view img").last.get_attribute("src")
    return np.asarray(Image.open(BytesIO(page.request.get(address).body())))


@slow
def test_upload_slide_and_download_give_what_the_shown_command_does(page):
    name = ODD_NAME.replace(".png", ".jpg")
    upload(page, "source", save(Path(name), photo("coffee", 400), exif=exif(6)))
    expect(page.locator("#source")).to_contain_text(f"Source: {name}")
    upload(page, "reference", save(Path("look.heic"), photo("rocket")))
    expect(page.locator("#reference")).to_contain_text("look.heic")
    page.get_by_label("Borrow a look").check()
    for control, value in {"strength": "0.8", "kappa": "1.3", "lambda": "-3"}.items():
        slider(page, control).fill(value)
    expect(page.locator("#transfer-shell")).to_contain_text("--kappa 1 1 0.8 1.3 --lam 0.001")
    result = downloaded(page, "Download the full-size result")
    lut = downloaded(page, "Download the LUT")
    assert result.suggested_filename.endswith("é-recoloured.jpg")

    run_in_a_shell(code(page, "transfer-shell"))
    written = Path("recoloured", name)
    assert result.path().read_bytes() == written.read_bytes()
    assert lut.path().read_bytes() == written.with_suffix(".cube").read_bytes()
    assert opened(written).getexif()[ExifTags.Base.Model] == "Test camera"
    assert difference(shown(page), imread(written)).mean() < 2.5  # both are JPEGs
    Path("recoloured").rename("from the command")
    exec(code(page, "transfer-python"))
    assert result.path().read_bytes() == written.read_bytes()
    assert page.locator("img[src=x]").count() == 0


@slow
def test_a_slow_fit_does_not_replace_a_later_one(page):
    page.get_by_label("Borrow a look").check()
    expect(page.locator("#reference")).to_contain_text("flower")
    default, command = shown(page), page.locator("#transfer-shell")
    page.get_by_role("button", name="More settings").click()
    slider(page, "lambda").fill("0")
    expect(command).to_contain_text("--lam 1.0")
    with page.expect_request("**/queue/join*"):
        slider(page, "n_colors").fill("1000")
    slider(page, "n_colors").fill("400")
    slider(page, "lambda").fill("-2")
    expect(command).not_to_contain_text("--lam")
    downloaded(page, "Download the LUT")  # which waits for every earlier job
    assert code(page, "transfer-shell").endswith("--lut recoloured")
    assert np.array_equal(shown(page), default)


@slow
def test_the_folded_settings_and_typed_numbers_reach_the_command(page):
    command = page.locator("#transfer-shell")
    page.get_by_role("button", name="More settings").click()
    for name, choice in {"match": "range", "align": "False", "p": "1"}.items():
        page.get_by_label(name, exact=True).click()
        page.get_by_role("option", name=choice, exact=True).click()
    expect(command).to_contain_text("--match range --p 1 --align False")
    kappa = page.get_by_label("number input for kappa", exact=True)
    kappa.fill("0.5")
    expect(page.locator("#notes .error")).to_contain_text("No plan satisfies kappa")
    kappa.fill("")
    expect(command).to_contain_text("--lut recoloured --match range")
    assert page.locator(".toast-body").count() == 0


@slow
def test_bad_uploads_get_a_message_and_the_page_goes_on(page):
    error = page.locator("#notes .error")
    for cause in ("not a picture", "cut short", "clip or a stack", "16000 x 16000 pixels"):
        upload(page, "source", bad_file(cause, Path(ODD_NAME)))
        expect(error).to_contain_text(cause)
        expect(error).to_contain_text(f"{ODD_NAME}: ")
        expect(page.locator("#source")).to_contain_text("faded")
    upload(page, "source", bad_file("channels", Path("six.tif")))
    expect(error).to_contain_text("channels")
    page.get_by_role("button", name="Download the LUT").click()
    expect(page.locator("#save-notes .error")).to_contain_text("six.tif")
    upload(page, "source", save(Path("good.png"), photo("coffee")))
    expect(page.locator("#transfer-shell")).to_contain_text("good.png")
    expect(error).to_have_count(0)
    assert shown(page).shape == photo("coffee").shape


@slow
def test_a_set_is_normalised_with_weights(page):
    page.get_by_role("tab", name="Normalise a set").click()
    expect(page.locator("#set-view img")).to_have_count(3)
    names = [Path(f"z{ODD_NAME}"), Path("b.png")]  # weights follow the order of the upload
    for name, gain in zip(names, (1, 0.5), strict=True):
        save(name, exposed(photo("coffee"), gain, 1))
    upload(page, "set", *names, bad_file("not a picture", Path("notes.txt")))
    expect(page.locator("#refused")).to_contain_text("notes.txt: It is not a picture")
    slider(page, "b.png").fill("0")
    expect(page.locator("#normalize-shell")).to_contain_text("--weights 1 0")
    expect(page.locator("#set-view img")).to_have_count(2)
    archive = zipfile.ZipFile(downloaded(page, "Download the full-size results").path())
    run_in_a_shell(code(page, "normalize-shell"))
    for name in names:
        assert archive.read(name.name) == Path("normalised", name).read_bytes()
        assert difference(imread("normalised" / name), photo("coffee")).mean() < 1.5
    assert page.locator("img[src=x]").count() == 0


def get(url, path, **headers):
    connection = HTTPConnection("127.0.0.1", urlsplit(url).port)
    cookie = f"skregot-{urlsplit(url).port}={url.partition('key=')[2]}"
    connection.request("GET", path, headers={"Cookie": cookie} | headers)
    response = connection.getresponse()
    return response.status, response.read()


@slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_it_is_local_serves_only_its_own_files_and_leaves_none(stop, tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    given, other = (save(tmp_path / name, photo("coffee")) for name in ("a.png", "private.png"))
    settings = {"SERVER_NAME": "127.0.0.2", "ALLOWED_PATHS": str(tmp_path), "TEMP_DIR": "kept"}
    environment = {f"GRADIO_{name}": value for name, value in settings.items()}
    with served(given, env=os.environ | environment | {"TMPDIR": str(scratch)}) as (process, url):
        sockets = psutil.Process(process.pid).net_connections()
        assert {s.laddr.ip for s in sockets} == {"127.0.0.1"}
        sample = next(scratch.glob("*/flower.png"))
        assert get(url, f"/gradio_api/file={sample}") == (200, sample.read_bytes())
        assert get(url, f"/gradio_api/file={other}")[0] == 403
        assert get(url, "/")[0] == 200
        refused = 403, b"Open the page at 127.0.0.1."
        assert get(url, f"/gradio_api/file={url}") == refused
        assert get(url, "/", Host="example.invalid") == refused
        assert get(url, "/", Origin="http://localhost:1") == refused
        routes = "/", "/config", "/gradio_api/startup-events", f"/gradio_api/file={sample}"
        for route in (*routes, "/?key=", "/?key=%C3%A9"):
            assert get(url, route, Cookie="")[0] == 401
        assert get(url, "/", Cookie=f"skregot-{urlsplit(url).port}=guess")[0] == 401
        assert get(url, f"/?{urlsplit(url).query}", Cookie="")[0] == 200
        process.send_signal(stop)
        assert process.wait(30) == -stop
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["a.png", "private.png", "scratch"]


@slow
def test_a_port_in_use_and_a_missing_file_are_one_line_each():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = str(taken.getsockname()[1])
        for words, cause in ((["--port", port], f"Port {port} is in use"), (["no.jpg"], "no.jpg")):
            command = [sys.executable, "-m", "skregot", "gui", "--no-browser", *words]
            done = subprocess.run(command, capture_output=True, text=True, timeout=120)
            (line,) = [line for line in done.stderr.splitlines() if "ompil" not in line]
            assert done.returncode == 1
            assert cause in line


def test_a_bad_port_and_a_missing_extra_are_named(capsys, monkeypatch):
    assert main(["gui", "--port", "70000"]) == 1
    assert "--port must be from 1 to 65535" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "gradio", None)
    monkeypatch.setattr(os, "environ", dict(os.environ))
    assert main(["gui"]) == 1
    assert "pip install '.[gui]'" in capsys.readouterr().err
