-- The frame of the script. ARGV has a procedure's name, the owner's prefix, the identity and the
-- least sequence that the caller expects, and then the procedure's own arguments.
local prefix, identity, least = ARGV[2], ARGV[3], tonumber(ARGV[4])
local store = prefix .. 'store'
local call = redis.call
local procedures = {}

local taken = 4
local function take()
  taken = taken + 1
  return ARGV[taken]
end

-- takeList reads a count, and then so many items.
local function takeList(takeItem)
  local list = {}
  for i = 1, tonumber(take()) do list[i] = takeItem() end
  return list
end

-- advance counts a commit. As it writes, Redis also syncs all earlier writes before it replies.
local advance = {'HINCRBY', store, 'sequence', '1'}

-- permit fails unless Redis has every one of the commands, and lets this user run it.
local function permit(commands)
  for _, command in ipairs(commands) do
    if not redis.acl_check_cmd(unpack(command)) then
      error(redis.error_reply('NOPERM this user may not run ' .. command[1] .. ' on ' .. command[2]))
    end
  end
end

local function apply(commands)
  permit(commands)
  for _, command in ipairs(commands) do call(unpack(command)) end
end

function procedures.open()
  local format, proposed = take(), take()
  if call('HEXISTS', store, 'format') == 0 then
    call('HSET', store, 'format', format, 'identity', proposed, 'sequence', '0')
  end
  return 'ok', call('HMGET', store, 'format', 'identity')
end

-- dispatch replies with the procedure's answer, the sequence, and the procedure's values.
local function dispatch()
  local found = call('HMGET', store, 'identity', 'sequence', 'promoted')
  if least >= 0 and found[3] then return {'promoted', '0'} end
  if identity ~= '' and (found[1] ~= identity or tonumber(found[2]) < least) then return {'lost', '0'} end
  local answer, values = procedures[ARGV[1]]()
  local reply = {answer, call('HGET', store, 'sequence')}
  for i, value in ipairs(values or {}) do reply[i + 2] = value end
  return reply
end
