-- One atomic commit. Lua has no rollback, so every check comes before the first write.
local meta, records, changes, frames, messages, outbox, events, rejects, offsets, turn = unpack(KEYS)
local refused, retries, stale, heard = unpack(KEYS, 11)
local commit = cmsgpack.unpack(ARGV[1])

local function in_chunks(command, key, values)
  for first = 1, #values, 1000 do
    redis.call(command, key, unpack(values, first, math.min(first + 999, #values)))
  end
end

local function any_marked(key, scores_and_marks)
  for i = 2, #scores_and_marks, 2 do
    if redis.call('ZSCORE', key, scores_and_marks[i]) then return true end
  end
  return false
end

-- Forgets the oldest marks, and returns the score of the newest one forgotten.
local function trim(key, most)
  local excess = redis.call('ZCARD', key) - most
  if excess <= 0 then return nil end
  local score = redis.call('ZRANGE', key, excess - 1, excess - 1, 'WITHSCORES')[2]
  redis.call('ZREMRANGEBYRANK', key, 0, excess - 1)
  return score
end

local state = redis.call('HMGET', meta, 'id', 'head', 'version_base', 'replay')
local head = tonumber(state[2])
if state[1] ~= commit.store_id or head < commit.cursor then return 'lost' end
local holder = redis.call('GET', turn)
if holder and holder ~= commit.worker then return 'wait' end
if tonumber(state[3] or 0) ~= commit.version_base then return 'clash' end

-- With no commit since this worker caught up, nothing that it used can have changed.
if head ~= commit.cursor then
  if any_marked(frames, commit.frames) or any_marked(messages, commit.messages) then return 'clash' end
  for i, key in ipairs(commit.used) do
    local record = redis.call('HGET', records, key)
    if (record and struct.unpack('<i8', record) or 0) ~= commit.versions[i] then return 'clash' end
  end
end

head = redis.call('HINCRBY', meta, 'head', 1)
local id = string.format('%d-0', head)
local start = 1
for i, key in ipairs(commit.keys) do
  local size = commit.sizes[i]
  if size == 0 then
    redis.call('HDEL', records, key)
  else
    redis.call('HSET', records, key, string.sub(ARGV[2], start, start + size - 1))
  end
  start = start + size
end
redis.call('XADD', changes, 'MAXLEN', commit.changes_kept, id, 'keys', cmsgpack.pack(commit.keys))

in_chunks('ZADD', frames, commit.frames)
local horizon = trim(frames, commit.remembered)
if horizon then redis.call('HSET', meta, 'horizon_s', horizon) end
for i = 1, #commit.messages, 2 do commit.messages[i] = head end
in_chunks('ZADD', messages, commit.messages)
trim(messages, commit.remembered)
-- A worker that is still in a former consumer group may be reading a topic that is gone.
for partition, offset in pairs((state[4] or '') == commit.replay and commit.offsets or {}) do
  if offset > tonumber(redis.call('HGET', offsets, partition) or 0) then redis.call('HSET', offsets, partition, offset) end
end

in_chunks('ZREM', refused, commit.retried)
for i = 1, #commit.refused, 2 do commit.refused[i] = head end
in_chunks('ZADD', refused, commit.refused)
trim(refused, commit.refusals_kept)
for i, sensor in ipairs(commit.retries) do redis.call('HSET', retries, id .. ' ' .. i, sensor) end
if commit.republish then redis.call('HSET', meta, 'republish', id) end
in_chunks('SREM', stale, commit.republished)
in_chunks('HSET', heard, commit.heard)

if commit.counts.unpublished > 0 then
  redis.call('XADD', outbox, id, 'count', commit.counts.unpublished, 'outputs', ARGV[3])
end
in_chunks('LPUSH', events, commit.events)
redis.call('LTRIM', events, 0, commit.recent_kept - 1)
in_chunks('LPUSH', rejects, commit.rejects)
redis.call('LTRIM', rejects, 0, commit.recent_kept - 1)
for name, count in pairs(commit.counts) do redis.call('HINCRBY', meta, name, count) end
if holder then redis.call('DEL', turn) end
return head
