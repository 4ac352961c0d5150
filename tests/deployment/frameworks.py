"""The ways in which frameworks keep the lifespan from our middleware, or fail in it."""

import litestar
from litestar.middleware import DefineMiddleware
from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.middleware.gzip import GZipMiddleware
from starlette.routing import Mount

from concurrent_cms import CountMinSketch, RateLimiter, flush
from concurrent_cms.integrations import asgi

from . import counted

urlpatterns = []


@litestar.get("/")
async def page() -> None:
    counted.count()


def _wrapped(app):
    app = asgi.RateLimitMiddleware(app, RateLimiter(100, memory=2**16))
    return asgi.CountingMiddleware(app, CountMinSketch())


def in_litestars_list(**options):
    ours = DefineMiddleware(asgi.CountingMiddleware, sketch=CountMinSketch())
    return litestar.Litestar([page], middleware=[ours], logging_config=None, **options)


def litestar_flushing():
    return in_litestars_list(on_shutdown=[flush])


def mounted():
    return Starlette(routes=[Mount("/", counted.asgi_app)])


def outermost():
    return _wrapped(mounted())


def mistyped():
    return _wrapped(Starlette(middleware=[Middleware(GZipMiddleware, minimum=1)]))


def django():
    from django.conf import settings
    from django.core.asgi import get_asgi_application

    settings.configure(ROOT_URLCONF=__name__, ALLOWED_HOSTS=["127.0.0.1"])
    return _wrapped(get_asgi_application())
