-- A fleet's sketch, in one hash: a base, and a log of the parcels that have landed since.
-- docs/format.md lists the fields. A reply is a status, then that action's results.
local key, action, options = KEYS[1], ARGV[1], ARGV[2]
local MOST_TICKETS, MOST_GAPS = 4096, 32
local NONCE_SIZE, TICKET_SIZE = 16, 34 -- 'NONCE=ID '

local function get(field) return redis.call('HGET', key, field) end
local function set(...) redis.call('HSET', key, ...) end

local function words(field)
  local list = {}
  for word in string.gmatch(get(field), '%S+') do list[#list + 1] = word end
  return list
end

local function index_of(list, wanted)
  for index, word in ipairs(list) do
    if word == wanted then return index end
  end
end

local function microseconds()
  local time = redis.call('TIME')
  return time[1] * 1000000 + time[2]
end

-- Ids come from the clock, so none is used again after Redis loses data.
local function id_after(last) return string.format('%016.0f', math.max(microseconds(), last + 1)) end

-- A server that was restarted or replaced may have lost the tickets that it gave out last.
local function note_any_restart(next_id)
  local info = redis.pcall('INFO', 'server') -- an ACL may forbid it
  local run = type(info) == 'string' and string.match(info, 'run_id:(%x+)')
  if run and run ~= get('run') then
    local gaps = words('gaps')
    gaps[#gaps + 1] = get('last_id') .. '-' .. next_id
    set('run', run, 'gaps', table.concat(gaps, ' ', math.max(1, #gaps - MOST_GAPS + 1)))
  end
end

-- Of a ticket that is not on the list: whether landing is all that can have taken it off.
local function must_have_landed(id)
  for after, before in string.gmatch(get('gaps'), '(%d+)-(%d+)') do
    if id > tonumber(after) and id < tonumber(before) then return false end
  end
  return id > tonumber(get('horizon')) and id <= tonumber(get('last_id'))
end

local actions = {}

-- A ticket lets one parcel land, once. Asking again with one nonce gives the same ticket.
function actions.reserve(nonce)
  local tickets, horizon = get('tickets'), get('horizon')
  local function id_at(at) return string.sub(tickets, at + NONCE_SIZE + 1, at + TICKET_SIZE - 2) end
  local at = string.find(tickets, nonce .. '=', 1, true)
  if at then return {'ok', id_at(at)} end
  if #tickets >= MOST_TICKETS * TICKET_SIZE then
    horizon, tickets = id_at(1), string.sub(tickets, TICKET_SIZE + 1)
  end
  local id = id_after(get('last_id'))
  note_any_restart(id)
  set('tickets', tickets .. nonce .. '=' .. id .. ' ', 'last_id', id, 'horizon', horizon)
  return {'ok', id}
end

function actions.send(id, parcel)
  local tickets = get('tickets')
  local first, last = string.find(tickets, '=' .. id .. ' ', 1, true)
  if not first then return {must_have_landed(tonumber(id)) and 'ok' or 'forgotten'} end
  local others = string.sub(tickets, 1, first - NONCE_SIZE - 1) .. string.sub(tickets, last + 1)
  set('parcel:' .. id, parcel, 'log', get('log') .. ' ' .. id, 'tickets', others)
  return {'ok'}
end

-- The log's first id is the base's. A reader that is not in the log starts again from the base.
function actions.read(seen)
  local log = words('log')
  local index = index_of(log, seen)
  local reply = {index and 'ok' or 'afresh', microseconds(), #log - 1, log[#log]}
  if not index then reply[#reply + 1] = get('base') or nil end
  for later = (index or 1) + 1, #log do reply[#reply + 1] = get('parcel:' .. log[later]) or '' end
  return reply
end

-- The new base holds the old one and every parcel up to `through`.
function actions.compact(through, base)
  local log = words('log')
  local index = index_of(log, through) or 1
  if index > 1 then
    set('base', base, 'log', table.concat(log, ' ', index))
    for earlier = 2, index do redis.call('HDEL', key, 'parcel:' .. log[earlier]) end
  end
  return {'ok'}
end

local stored = get('options')
if not stored then
  if redis.call('EXISTS', key) == 1 then return {'options', ''} end
  local id = id_after(0)
  set('options', options, 'last_id', id, 'horizon', id, 'log', id, 'tickets', '', 'gaps', '')
elseif stored ~= options then
  return {'options', stored}
end
return actions[action](ARGV[3], ARGV[4])
