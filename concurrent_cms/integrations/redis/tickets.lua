-- A fleet's sketch, in one hash: a base sketch, and a log of the parcels (batches of counts) that
-- have landed since. docs/format.md lists the fields. This part lets each parcel land exactly once:
-- a sender reserves a ticket, which is an id on the list `tickets`, and landing takes it off the
-- list. version1.lua or version2.lua is appended. A reply is a status, then that action's results.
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

-- A server that was restarted or replaced may have lost the last ids that it gave out. Their range
-- is recorded in `gaps`.
local function note_any_restart(next_id)
  local info = redis.pcall('INFO', 'server') -- an ACL may forbid it
  local run = type(info) == 'string' and string.match(info, 'run_id:(%x+)')
  if run and run ~= get('run') then
    local gaps = words('gaps')
    gaps[#gaps + 1] = get('last_id') .. '-' .. next_id
    set('run', run, 'gaps', table.concat(gaps, ' ', math.max(1, #gaps - MOST_GAPS + 1)))
  end
end

local function next_id()
  local id = id_after(get('last_id'))
  note_any_restart(id)
  return id
end

-- Whether nothing is known of an id: it is in a gap, before the horizon, or after `last_id`.
local function is_unknown(id)
  for after, before in string.gmatch(get('gaps'), '(%d+)-(%d+)') do
    if id > tonumber(after) and id < tonumber(before) then return true end
  end
  return id < tonumber(get('horizon')) or id > tonumber(get('last_id'))
end

-- Whether Redis has lost an id that a client once saw in the log, rather than compacted it.
local function was_lost(log, id)
  if id == '' or index_of(log, id) then return false end
  return is_unknown(tonumber(id)) or string.find(get('tickets'), '=' .. id, 1, true) ~= nil
end

-- Takes a ticket off the list, and puts its parcel into the log under the id that `id_of` gives. A
-- ticket that is not on the list has been used already, unless Redis may have forgotten it.
local function land(ticket, parcel, most_parcels, id_of)
  local tickets = get('tickets')
  local first, last = string.find(tickets, '=' .. ticket .. ' ', 1, true)
  if not first then
    return {(is_unknown(tonumber(ticket)) or ticket == get('horizon')) and 'forgotten' or 'ok'}
  end
  if #words('log') > most_parcels then return {'full'} end
  local others = string.sub(tickets, 1, first - NONCE_SIZE - 1) .. string.sub(tickets, last + 1)
  local id = id_of(ticket)
  local last_id = string.format('%016.0f', math.max(id, get('last_id')))
  set('parcel:' .. id, parcel, 'log', get('log') .. ' ' .. id, 'tickets', others, 'last_id', last_id)
  return {'ok'}
end

local function parcels_after(log, index)
  local parcels = {}
  for later = index + 1, #log do parcels[#parcels + 1] = get('parcel:' .. log[later]) or '' end
  return parcels
end

-- Call this before a compaction's other writes, so that an ACL which forbids HDEL changes nothing.
local function drop_parcels_through(log, index)
  for earlier = 2, index do redis.call('HDEL', key, 'parcel:' .. log[earlier]) end
  set('log', table.concat(log, ' ', index))
end

local actions = {}

-- Gives out a ticket, or the same one again for the same nonce. If the list is full, the oldest
-- ticket is dropped, and `horizon` advances to it.
function actions.reserve(nonce)
  local tickets, horizon = get('tickets'), get('horizon')
  local function id_at(at) return string.sub(tickets, at + NONCE_SIZE + 1, at + TICKET_SIZE - 2) end
  local at = string.find(tickets, nonce .. '=', 1, true)
  if at then return {'ok', id_at(at)} end
  if #tickets >= MOST_TICKETS * TICKET_SIZE then
    horizon, tickets = id_at(1), string.sub(tickets, TICKET_SIZE + 1)
  end
  local id = next_id()
  set('tickets', tickets .. nonce .. '=' .. id .. ' ', 'last_id', id, 'horizon', horizon)
  return {'ok', id}
end

local function run(...)
  local stored = get('options')
  if not stored then
    if redis.call('EXISTS', key) == 1 then return {'options', ''} end
    local id = id_after(0)
    set('options', options, 'last_id', id, 'horizon', id, 'log', id, 'tickets', '', 'gaps', '')
  elseif stored ~= options then
    return {'options', stored}
  end
  return actions[action](...)
end
