-- The wrk script behind load.py, for one thread. Arguments: the path, with any `{}` for the actor's
-- number; the body to post (empty: a GET); how many actors to rotate through (0: a new one for each
-- request); how many clients there are; the most replies to wait for; and patterns for each reply.
local ffi = require("ffi")
ffi.cdef([[
  struct timespec { long seconds; long nanoseconds; };
  int clock_gettime(int clock, struct timespec *out);
]])

local CLOCK_MONOTONIC = 1
local timespec = ffi.new("struct timespec")

local function now()
  ffi.C.clock_gettime(CLOCK_MONOTONIC, timespec)
  return tonumber(timespec.seconds) + tonumber(timespec.nanoseconds) / 1e9
end

local head, tail, actors, lone, limit, patterns, began, sent_at, worker

-- These are global so that done(), which runs in another Lua state, can fetch them.
sent, replies, refused, refusal, stopped_after = 0, 0, 0, "", 0
-- wrk pads its own histogram with made-up samples after each stall, which moves the median.
latencies = {}

function setup(thread)
  worker = thread
end

function init(args)
  actors, lone, limit = tonumber(args[3]), args[4] == "1", tonumber(args[5])
  patterns = { unpack(args, 6) }
  local path, body = args[1]:gsub("{}", "\0"), args[2] ~= "" and args[2] or nil
  head, tail = wrk.format(body and "POST" or "GET", path, nil, body):match("^(%Z*)%z?(.*)$")
  began = now()
end

function request()
  local actor = actors == 0 and sent or sent % actors
  sent = sent + 1
  if lone then sent_at = now() end
  return tail == "" and head or head .. actor .. tail
end

local function fits(body)
  for _, pattern in ipairs(patterns) do
    if not body:find(pattern) then return false end
  end
  return true
end

function response(status, _, body)
  replies = replies + 1
  if lone then latencies[replies] = now() - sent_at end
  -- wrk itself takes a 3xx for a success.
  if status < 200 or status > 299 or not fits(body or "") then
    refused = refused + 1
    refusal = status .. " " .. (body or ""):sub(1, 300):gsub('[^ -~]', " "):gsub('["\\]', "'")
  end
  if replies == limit then
    stopped_after = now() - began
    wrk.thread:stop()
  end
end

function done(summary)
  local errors, times = summary.errors, worker:get("latencies")
  local stopped = worker:get("stopped_after")
  table.sort(times)
  print(string.format(
    '{"sent":%d,"replies":%d,"seconds":%f,"median_ms":%s,"socket_errors":%d,"refused":%d,"refusal":"%s"}',
    worker:get("sent"),
    worker:get("replies"),
    stopped > 0 and stopped or summary.duration / 1e6,
    #times > 0 and times[math.ceil(#times / 2)] * 1e3 or "null",
    errors.connect + errors.read + errors.write + errors.timeout,
    worker:get("refused"),
    worker:get("refusal")
  ))
end
