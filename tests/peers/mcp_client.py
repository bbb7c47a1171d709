"""Lists and calls a server's tools with the official MCP client, and prints what it got."""

import asyncio
import json
import sys

import httpx2
from mcp import Client
from mcp.client.streamable_http import streamable_http_client


async def main(url, token, calls):
    http = httpx2.AsyncClient(
        headers={"Authorization": f"Bearer {token}"}, trust_env=False, timeout=120
    )
    async with http, Client(streamable_http_client(url, http_client=http)) as client:
        tools = {
            tool.name: sorted(tool.input_schema["properties"])
            for tool in (await client.list_tools()).tools
        }
        results = [await client.call_tool(name, arguments) for name, arguments in json.loads(calls)]
    print(json.dumps([tools, [[result.content[0].text, result.is_error] for result in results]]))


asyncio.run(main(*sys.argv[1:]))
