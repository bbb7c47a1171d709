"""The app's HTTP handler.

`context` is what its code reaches. `server` runs an ASGI app over `wasi:http`, and is imported only
if there is one.
"""
