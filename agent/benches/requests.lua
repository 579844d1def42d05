-- For wrk. Arguments: a file of requests that each end with NUL, the placeholder for a unique
-- number, and optionally a text that every reply must contain.
local requests, threads, sent, run = {}, {}, 0, 0
wrong = 0

function setup(thread)
  threads[#threads + 1] = thread
end

function init(arguments)
  for text in io.open(arguments[1], "rb"):read("*a"):gmatch("([^%z]+)%z") do
    local first, last = text:find(arguments[2], 1, true)
    requests[#requests + 1] = first and { text:sub(1, first - 1), text:sub(last + 1) } or { text }
  end
  for _, byte in ipairs({ io.open("/dev/urandom", "rb"):read(3):byte(1, 3) }) do
    run = run * 256 + byte
  end
  if not arguments[3] then
    response = nil
  end
  expected = arguments[3]
end

function request()
  sent = sent + 1
  local parts = requests[sent % #requests + 1]
  return parts[2] and parts[1] .. string.format("%06x%010d", run, sent) .. parts[2] or parts[1]
end

function response(_, _, body)
  wrong = wrong + (body:find(expected, 1, true) and 0 or 1)
end

function done(summary, latency)
  local errors = threads[1]:get("wrong")
  for _, count in pairs(summary.errors) do
    errors = errors + count
  end
  print(string.format('{"rate": %f, "median_ms": %f, "p99_ms": %f, "errors": %d}',
    summary.requests / summary.duration * 1e6,
    latency:percentile(50) / 1000, latency:percentile(99) / 1000, errors))
end
