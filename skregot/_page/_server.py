"""``skregot gui``: serving the page to this machine alone, from a temporary folder."""

import os
import re
import secrets
import time
import webbrowser
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from skregot._utils._checks import import_required

_HOST = "127.0.0.1"
_STARTUP = "/gradio_api/startup-events"
# A Content Security Policy: the browser loads nothing from elsewhere, whatever Gradio asks for.
_CSP = b"default-src 'self' data: blob: 'unsafe-inline' 'unsafe-eval'; frame-ancestors 'none'"


def gui(
    source: str | None = None,
    reference: str | None = None,
    port: int | None = None,
    browser: bool = True,
) -> None:
    """Serve the page until KeyboardInterrupt. With no `port`, a free one from 7860 is taken."""
    if port is not None and not 0 < port < 2**16:
        raise ValueError(f"--port must be from 1 to 65535; got {port}.")
    with TemporaryDirectory(prefix="skregot-", ignore_cleanup_errors=True) as scratch:
        _set_environment(scratch)
        for module in ("gradio", "matplotlib"):
            import_required(module, "skregot gui", "gui")
        from starlette.middleware import Middleware

        from skregot._page._layout import STYLE, WebPage

        page = WebPage(Path(scratch).resolve(), source, reference).blocks
        gate = Gate(secrets.token_urlsafe(24))
        try:
            _, url, _ = page.launch(
                server_name=_HOST,
                server_port=port,
                inbrowser=False,
                share=False,
                ssr_mode=False,
                run_history=False,
                enable_monitoring=False,
                footer_links=[],
                quiet=True,
                prevent_thread_lock=True,
                app_kwargs={"middleware": [Middleware(LocalOnly, gate=gate)]},
                **STYLE,
            )
        except OSError:
            raise OSError(
                f"Port {port or 7860} is in use or not allowed. Choose another with --port."
            ) from None
        gate.is_starting = False
        url = f"{url}?key={gate.key}"
        print(f"The page is at {url}\nPress Ctrl-C to stop.", flush=True)
        if browser:
            webbrowser.open(url)
        while True:
            time.sleep(1)


def _set_environment(scratch: str) -> None:
    """Drop the variables by which Gradio would share the page or serve other folders."""
    for name in [name for name in os.environ if name.startswith("GRADIO_")]:
        del os.environ[name]
    os.environ.update(
        GRADIO_ANALYTICS_ENABLED="False",
        GRADIO_TEMP_DIR=scratch,
        GRADIO_EXAMPLES_CACHE=scratch,  # Gradio serves this folder too
        no_proxy="*",  # Gradio requests its own page once, to see that it is up
    )


@dataclass
class Gate:
    """The key without which other users of this machine cannot use the page."""

    key: str
    is_starting: bool = True  # while Gradio makes a request of its own, which has no key


class LocalOnly:
    """ASGI middleware that admits only requests from the page itself, with its key.

    Gradio's routes that fetch a URL are refused too. The key comes in the first URL, and from then
    on in a cookie. The Host header is checked because a site can point its own name at 127.0.0.1
    (DNS rebinding).
    """

    def __init__(self, app: Any, gate: Gate) -> None:
        self._app = app
        self._gate = gate

    async def __call__(self, scope: dict[str, Any], receive: Any, send: Any) -> None:
        from starlette.requests import HTTPConnection
        from starlette.responses import PlainTextResponse

        if scope["type"] == "lifespan":
            await self._app(scope, receive, send)
            return
        request = HTTPConnection(scope)
        name = f"skregot-{scope['server'][1]}"  # all the ports of a host share their cookies
        offered = request.query_params.get("key") or request.cookies.get(name, "")
        has_key = secrets.compare_digest(offered.encode(), self._gate.key.encode())
        is_startup = self._gate.is_starting and scope["path"] == _STARTUP
        headers = [(b"content-security-policy", _CSP), (b"referrer-policy", b"same-origin")]
        if has_key:
            headers.append(
                (b"set-cookie", f"{name}={offered}; HttpOnly; SameSite=Strict; Path=/".encode())
            )

        async def send_with_headers(message: dict[str, Any]) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message["headers"], *headers]
            await send(message)

        if not _is_allowed(dict(scope["headers"]), scope["path"]):
            await PlainTextResponse("Open the page at 127.0.0.1.", 403)(scope, receive, send)
        elif has_key or is_startup:
            await self._app(scope, receive, send_with_headers)
        else:
            refusal = PlainTextResponse(
                "Open the address that skregot gui printed, with its key.", 401
            )
            await refusal(scope, receive, send)


def _is_allowed(headers: dict[bytes, bytes], path: str) -> bool:
    host = headers.get(b"host", b"")
    return (
        host.partition(b":")[0].decode("latin-1") in (_HOST, "localhost")
        and headers.get(b"origin", b"http://" + host) == b"http://" + host
        and not re.search("(file|proxy)=https?:", path, re.IGNORECASE)
    )
