"""Which values of `app` are served as the HTTP handler."""

import functools
import unittest

from torpor._dispatch import _is_asgi_app


async def function(s, r, w): ...


def wrapper(scope, receive, send):
    return function(scope, receive, send)


def wsgi(environ, start_response): ...


class Framework:
    async def __call__(self, scope, receive, send): ...


class CommandLine:
    def __call__(self, *arguments, **named): ...


class AsgiApps(unittest.TestCase):
    def test_functions_and_objects_of_three_arguments_are_served(self) -> None:
        for app in (function, wrapper, Framework(), functools.partial(function)):
            self.assertTrue(_is_asgi_app(app), app)

    def test_other_things_called_app_are_left_alone(self) -> None:
        for app in (None, "shop", wsgi, Framework, CommandLine(), print, functools):
            self.assertFalse(_is_asgi_app(app), app)
