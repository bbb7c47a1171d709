"""Reads a mock provider with the official clients, and checks requests against their types.

Prints the text, the tool call and the usage that each found, whole and streamed.
"""

import json
import sys

import anthropic
import openai
import pydantic
from anthropic.types.message_create_params import MessageCreateParamsStreaming
from openai.types.chat.completion_create_params import CompletionCreateParamsStreaming


def exhaust(value):
    """Pydantic checks an iterable only as it is read."""
    if isinstance(value, dict):
        value = value.values()
    elif isinstance(value, str) or not hasattr(value, "__iter__"):
        return
    for item in value:
        exhaust(item)


url, *requests = sys.argv[1:]
for shape, request in zip(
    [CompletionCreateParamsStreaming, MessageCreateParamsStreaming], requests, strict=True
):
    adapter, request = pydantic.TypeAdapter(shape), json.loads(request)
    checked = adapter.validate_python(request)
    assert checked.keys() == request.keys(), request
    exhaust(checked)

settings = {"base_url": url, "api_key": "none", "_strict_response_validation": True}
ask = {"model": "m", "max_tokens": 9, "messages": [{"role": "user", "content": "hi"}]}
found = []

client = openai.OpenAI(
    **settings, http_client=openai.DefaultHttpxClient(trust_env=False)
).chat.completions
with client.stream(**ask, stream_options={"include_usage": True}) as stream:
    for answer in [stream.get_final_completion(), client.create(**ask)]:
        message, usage = answer.choices[0].message, answer.usage
        call = message.tool_calls[0].function
        tokens = [
            usage.prompt_tokens,
            usage.prompt_tokens_details.cached_tokens,
            usage.completion_tokens,
        ]
        found.append([message.content, call.name, json.loads(call.arguments), *tokens])

client = anthropic.Anthropic(
    **settings, http_client=anthropic.DefaultHttpxClient(trust_env=False)
).messages
with client.stream(**ask) as stream:
    for answer in [stream.get_final_message(), client.create(**ask)]:
        (text, call), usage = answer.content, answer.usage
        cached = usage.cache_read_input_tokens
        found.append(
            [
                text.text,
                call.name,
                call.input,
                usage.input_tokens + cached,
                cached,
                usage.output_tokens,
            ]
        )

print(json.dumps(found))
