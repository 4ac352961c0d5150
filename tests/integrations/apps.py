"""What the web servers run."""

import asyncio
import os

from concurrent_cms import CountMinSketch
from concurrent_cms.integrations import asgi, wsgi

sketch = CountMinSketch(window=3600, shared=os.environ["SKETCH"])
limit = int(os.environ["LIMIT"])


def _wsgi_app(environ, start_response):
    start_response("200 OK", [("Content-Type", "text/plain")])
    yield b"pid "
    yield str(os.getpid()).encode()


async def _asgi_app(scope, receive, send):
    if scope["type"] == "lifespan":
        await receive()
        sketch.add("started")
        await send({"type": "lifespan.startup.complete"})
        await receive()
        await send({"type": "lifespan.shutdown.complete"})
    elif scope["type"] == "websocket":
        await receive()
        await send({"type": "websocket.accept"})
        await send({"type": "websocket.send", "text": (await receive())["text"].upper()})
    else:
        await send({"type": "http.response.start", "status": 200})
        await send({"type": "http.response.body", "body": b"pid ", "more_body": True})
        await asyncio.sleep(0)
        await send({"type": "http.response.body", "body": str(os.getpid()).encode()})


wsgi_app = wsgi.CountingMiddleware(_wsgi_app, sketch, limit=limit)
asgi_app = asgi.CountingMiddleware(_asgi_app, sketch, limit=limit)
