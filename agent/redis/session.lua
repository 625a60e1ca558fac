-- Sessions. Their claims and locks only keep them out of each other's way. What makes a commit
-- right is that it checks the marker, and every value that was used, once more.

-- A waiter that has not asked again for so many milliseconds has gone.
local waiterLease = 100
-- Locks that were in a deadlock stay grouped until they have not been used for so many milliseconds.
local groupLease = 10000

-- transient runs a write that is kept out of the append-only file, and so costs no sync.
local function transient(...)
  redis.set_repl(redis.REPL_NONE)
  call(...)
  redis.set_repl(redis.REPL_ALL)
end

local function takeSession()
  local s = {token = take(), id = take(), from = take(), lease = take()}
  s.claim, s.held = prefix .. 'claim:' .. s.id, 'syncpoint:held:' .. s.token
  return s
end

local function isAlive(s) return call('GET', s.claim) == s.token end

local function hold(s, lock)
  transient('SET', lock, s.token, 'PX', s.lease)
  transient('SADD', s.held, lock)
  transient('PEXPIRE', s.held, s.lease)
end

-- expireIn sets the time left to all that a session holds. Zero releases it.
local function expireIn(s, milliseconds)
  for _, lock in ipairs(call('SMEMBERS', s.held)) do
    if call('GET', lock) == s.token then transient('PEXPIRE', lock, milliseconds) end
  end
  transient('PEXPIRE', s.held, milliseconds)
end

-- refusal says why the session may not write its marker, if so.
local function refusal(s)
  if stateOf(call('HGET', markers, s.id)) ~= s.from then return 'marked' end
  if s.from == '' and isStale(s.id) then return 'stale' end
end

local function takeCell() return {type = take(), key = take(), member = take(), value = take()} end

-- valueOf gives "=" and a cell's value, "" if it has none, and nil if its key has another type.
local function valueOf(cell)
  local type = call('TYPE', cell.key).ok
  if type ~= 'none' and type ~= cell.type then return nil end
  local value = type == 'string' and call('GET', cell.key)
    or type == 'hash' and call('HGET', cell.key, cell.member)
    or type == 'set' and call('SISMEMBER', cell.key, cell.member) == 1 and ''
  return value and '=' .. value or ''
end

local function conflict(s, cells)
  if not isAlive(s) then return 'expired' end
  for _, cell in ipairs(cells) do
    if valueOf(cell) ~= cell.value then return 'changed' end
  end
end

local function waitsKey(token) return 'syncpoint:waits:' .. token end

-- leadsTo reports whether a session waits for another, directly or through a few more.
local function leadsTo(token, other)
  for _ = 1, 16 do
    token = token and call('GET', waitsKey(token))
    if token == other then return true end
  end
end

-- Locks that were in a deadlock form a group, whose root a session takes before any other of them.
-- Otherwise hot keys that are used in both orders would deadlock until steps run out of tries.
local function rootOf(name)
  local parent = call('GET', 'syncpoint:group:' .. name)
  if not parent then return name end
  transient('PEXPIRE', 'syncpoint:group:' .. name, groupLease)
  return rootOf(parent)
end

-- group joins the groups of a lock and of those that a session holds. Links lead to a lower name.
local function group(s, name)
  for _, held in ipairs(call('SMEMBERS', s.held)) do
    local low, high = rootOf(name), rootOf(held:match('^syncpoint:lock:(.*)') or name)
    if isBefore(high, low) then low, high = high, low end
    if low ~= high then transient('SET', 'syncpoint:group:' .. high, low, 'PX', groupLease) end
  end
end

-- lock takes a lock, or says why not. Tokens sort by age, and the oldest waiter is next.
local function lock(s, name)
  local key, queue = 'syncpoint:lock:' .. name, 'syncpoint:next:' .. name
  local holder, first = call('GET', key), call('GET', queue)
  if holder == s.token then return nil end
  local isNext = not first or not isBefore(first, s.token)
  transient('DEL', waitsKey(s.token))
  if isNext and not holder then
    if first == s.token then transient('DEL', queue) end
    return hold(s, key)
  end
  if leadsTo(holder, s.token) then
    group(s, name)
    return 'deadlock'
  end
  if holder then transient('SET', waitsKey(s.token), holder, 'PX', waiterLease) end
  if isNext then transient('SET', queue, s.token, 'PX', waiterLease) end
  return isNext and 'next' or 'locked'
end

function procedures.begin()
  local s = takeSession()
  local refused = refusal(s)
  if refused then return refused end
  if (call('GET', s.claim) or s.token) ~= s.token then return 'busy' end
  hold(s, s.claim)
  return 'ok'
end

function procedures.renew()
  local s = takeSession()
  expireIn(s, s.lease)
  return 'ok'
end

function procedures.release()
  expireIn(takeSession(), 0)
  return 'ok'
end

-- load locks a cell and reads it.
function procedures.load()
  local s, cell = takeSession(), takeCell()
  if not isAlive(s) then return 'expired' end
  local value = valueOf(cell)
  if not value then return 'wrongtype' end
  local name = redis.sha1hex(#cell.key .. ':' .. cell.key .. cell.member)
  local waiting = lock(s, rootOf(name)) or lock(s, name)
  if waiting then return waiting end
  return 'ok', {value}
end

function procedures.verify()
  local s = takeSession()
  return conflict(s, takeList(takeCell)) or 'ok'
end

function procedures.commit()
  local s, text, cells = takeSession(), take(), takeList(takeCell)
  local writes = takeList(function() return takeList(take) end)
  local before = call('HGET', markers, s.id)
  local _, writer = stateOf(before)
  if writer == s.token then
    -- This is a repeat, after a lost reply.
    apply({advance})
    return 'ok'
  end
  local refused = refusal(s) or conflict(s, cells)
  -- Without its claim, a copy of this call that arrives late cannot commit.
  expireIn(s, 0)
  if refused then return refused end
  -- No write can fail now. Should one do so after all, Redis keeps those before it. The marker
  -- then says so, and the work is neither repeated nor reported as done or as not done.
  table.insert(writes, 1, {'HSET', markers, s.id, 'partial - ' .. (before or '')})
  for _, command in ipairs(storing(s.id, text)) do table.insert(writes, command) end
  apply(writes)
  return 'ok'
end
