-- Markers and watermarks. A marker's id is "journal,shard,attempt,branch", and its text is
-- "state writer detail". A comma sorts before every character of an attempt.
local markers, watermarks = prefix .. 'markers', prefix .. 'watermarks'
local open, closed, pins = prefix .. 'open', prefix .. 'closed', prefix .. 'pins'

-- isBefore compares bytes, where Lua's own < follows the server's locale.
local function isBefore(a, b)
  for i = 1, math.min(#a, #b) do
    if a:byte(i) ~= b:byte(i) then return a:byte(i) < b:byte(i) end
  end
  return #a < #b
end

local function watermarkOf(journal)
  return (call('HGET', watermarks, journal) or ''):match('^[^ ]*')
end

local function isPinned(id)
  return call('ZSCORE', pins, id:match('^(.*),'))
end

local function isStale(id)
  local journal, attempt = id:match('^(.*),(.*),')
  return isBefore(attempt, watermarkOf(journal)) and not isPinned(id)
end

-- stateOf gives the state and the writer of a marker's text, and empty strings for no marker.
local function stateOf(text)
  return (text or ' '):match('^([^ ]*) ([^ ]*)')
end

-- storing gives the commands that store a marker. The marker itself comes last.
local function storing(id, text)
  local state = stateOf(text)
  local commands = {{'SREM', open, id}, {'ZADD', closed, '0', id}, advance, {'HSET', markers, id, text}}
  if state == 'reserved' or state == 'forced' then
    commands[1], commands[2] = {'SADD', open, id}, {'ZREM', closed, id}
  end
  return commands
end

function procedures.read()
  local text = call('HGET', markers, take())
  if not text then return 'unmarked' end
  -- A server that was killed between a write and its sync shows that write when it is back.
  apply({advance})
  return 'ok', {text}
end

function procedures.mark()
  local id, text = take(), take()
  local stored = call('HGET', markers, id)
  if not stored and (stateOf(text) == 'forced' or not isStale(id)) then
    apply(storing(id, text))
    return 'ok', {text}
  end
  apply({advance})
  return stored and 'ok' or 'stale', {stored or nil}
end

-- recover gives pairs: a journal and its watermark, or an id and its open marker.
function procedures.recover()
  local found = call('HGETALL', watermarks)
  for _, id in ipairs(call('SMEMBERS', open)) do
    table.insert(found, id)
    table.insert(found, call('HGET', markers, id))
  end
  return 'ok', found
end

-- raise stores a watermark together with the pins of the attempts that are exceptions to it.
function procedures.raise()
  local journal, attempt, sighting, from, keep = take(), take(), take(), take(), takeList(take)
  local stored, kept, commands = watermarkOf(journal), {}, {advance}
  for _, exception in ipairs(keep) do
    local pin = journal .. ',' .. exception
    kept[pin] = true
    if not isBefore(exception, stored) then table.insert(commands, {'ZADD', pins, '0', pin}) end
  end
  if isBefore(stored, attempt) then table.insert(commands, {'HSET', watermarks, journal, attempt .. ' ' .. sighting}) end
  for _, pin in ipairs(call('ZRANGEBYLEX', pins, '[' .. journal .. ',' .. from, '(' .. journal .. ',' .. attempt)) do
    if not kept[pin] then table.insert(commands, {'ZREM', pins, pin}) end
  end
  apply(commands)
  return 'ok'
end

-- sweep deletes a batch of the closed markers between two ids. After a full one it gives the last id.
function procedures.sweep()
  local after, before, batch = take(), take(), take()
  local ids = call('ZRANGEBYLEX', closed, '(' .. after, '(' .. before, 'LIMIT', '0', batch)
  for _, id in ipairs(ids) do
    if not isPinned(id) then apply({{'HDEL', markers, id}, {'ZREM', closed, id}}) end
  end
  return 'ok', {ids[tonumber(batch)]}
end
